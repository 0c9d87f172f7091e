"""Is the damage right, and does its interval hold the truth? `python -m benchmarks.damage [STUDY...] [FIRST SEED]`.

The rig is the `bridge` example as drawn, with no `tune`. The truth is a girder of textbook modes, whose damage is
counted by the `rainflow` package. The studies are `interval`, `heavy`, `spikes`, `shift`, `gauge` and `healthy`.
"""

import logging
import sys

import numpy as np

import edgeforce
from benchmarks.monitoring import true_damage
from benchmarks.support import commands, rigs, truths
from benchmarks.timing import print_table
from edgeforce import Status
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

RIG = parse_rig(commands.ambient_bridge())
TRACKED = rigs.changed(RIG, tracking={})
FINER = 4
"""Steps of the truth in each sample."""
SEEDS = 10
NEWTONS_PER_MPA = 6.7e3
"""A lorry's weight over the peak stress that it gives the weld, roughly."""


def drawn_girder(seed, seconds, heavy=0.0):
    """Readings and true stress of a girder drawn at random. One vehicle may be `heavy` times the heaviest other."""
    random = np.random.default_rng([seed, 1])
    section, modulus, mass = random.normal([1.0, 0.99, 1.0], [0.03, 0.02, 0.05])
    vehicles = truths.lorries(random, seconds)
    vehicles += [truths.lorry(seconds / 2, random.uniform(12, 28), heavy * 250e3)] * (heavy > 0)
    clean, stress = truths.girder_response(RIG, vehicles, random, seconds, section, modulus, mass, FINER)
    gains = random.normal(1, 0.01) * random.normal(1, 0.01, len(RIG.sensors))  # of the batch, and of each
    noise = random.uniform(0.7, 1.5, len(RIG.sensors)) * [sensor.noise for sensor in RIG.sensors]
    return random.normal(gains * clean, noise), stress


def counted(rig, readings, stress):
    """The damage, its interval and the weld's maximum, each over the truth; and the share that was flagged."""
    figures = edgeforce.report(readings, rig)
    (life,), truth = figures["fatigue"], true_damage(stress)
    ratios = [life[key] / truth for key in ("damage", "damage_low", "damage_high")]
    return *ratios, figures["channels"]["weld"]["max"] / stress.max(), life["flagged_share"]


def _span(values):
    return f"{np.min(values):.2f} to {np.max(values):.2f}"


def _summary(title, cases):
    rows = []
    for name, outcomes in cases:
        damage, low, high, peak, flagged = np.transpose(outcomes)
        held = f"{np.sum((low <= 1) & (high >= 1))} of {len(damage)}"
        half_width, error = np.median(np.log(high / low)) / 2, np.quantile(np.abs(np.log(damage)), 0.95)
        rows.append([name, held, 100 * half_width, 100 * error, _span(damage), _span(peak), flagged.max()])
    headings = ["Case", "Interval holds", "Its half width, %", "95 % of errors within, %"]
    print_table(title, [*headings, "Damage over truth", "Maximum over truth", "Most flagged_share"], rows)


def interval(first):
    def cases():
        for number, (name, rig, is_heavy) in enumerate(
            [("plain", RIG, 0), ("a heavy vehicle", RIG, 1), ("tracking", TRACKED, 0), ("both", TRACKED, 1)]
        ):
            seeds = range(first + 50 * number, first + 50 * (number + 1))
            yield name, [counted(rig, *drawn_girder(s, 120, is_heavy * (3 + s % 5))) for s in seeds]

    _summary("Girders drawn at random, two minutes each", cases())


def _as_drawn(seed, seconds, stiffness=1.0, **keys):
    """Only the gauges' factors are off, by up to 1 %."""
    return truths.girder_under_traffic(RIG, seed, seconds, stiffness, finer=FINER, **keys)


def heavy(first):
    def outcome(seed, times):
        weight = times * NEWTONS_PER_MPA * _as_drawn(seed, 300)[1].max()
        return counted(RIG, *_as_drawn(seed, 300, more=[truths.lorry(150.0, 12.0 + seed % 17, weight)]))

    seeds = range(first, first + SEEDS)
    _summary("One heavy vehicle", ((f"{n} times the peak", [outcome(s, n) for s in seeds]) for n in (3, 7)))


def spikes(first):
    def outcome(seed, length, delay):
        readings, stress = _as_drawn(seed, 120)
        readings[12_000 : 12_000 + length, seed % 4] += 3000.0
        return counted(rigs.changed(RIG, estimator={"delay": delay}), readings, stress)

    _summary(
        "3000 microstrain on one gauge",
        (
            (f"{length} samples, delay {delay}", [outcome(first + n, length, delay) for n in range(SEEDS)])
            for length in (4, 40)
            for delay in (0.1, 0.0)
        ),
    )


def shift(first):
    changes = {"10 % heavier": {"mass": 1.1}, "section 8 % softer": {"stiffness": 0.92}}
    changes["modulus 8 % lower"] = {"modulus": 0.92}
    seeds = range(first, first + SEEDS)
    _summary(
        "With [tracking]",
        (
            (name, [counted(TRACKED, *_as_drawn(s, 300, **keys)) for s in seeds])
            for name, keys in changes.items()
        ),
    )


def gauge(first):
    """One gauge falls after three minutes of ten. A vehicle comes every three seconds."""
    records = {seed: _as_drawn(seed, 600) for seed in range(first, first + SEEDS)}
    fall, cases, rows = round(180 * RIG.sample_rate), [], []
    for factor in (0.8, 0.6, 0.3):
        outcomes, waits = [], []
        for seed, (readings, stress) in records.items():
            readings, estimator = readings.copy(), edgeforce.make_estimator(RIG)
            readings[fall:, seed % 4] *= factor
            estimator.process(readings)
            if [change.sensor for change in estimator.isolations] == [seed % 4]:
                waits.append((estimator.isolations[0].sample - fall) / RIG.sample_rate / 3)
            outcomes.append(counted(RIG, readings, stress))
        cases.append((f"to {factor:.0%}", outcomes))
        rows.append([f"to {factor:.0%}", f"{len(waits)} of {SEEDS}", float(max(waits, default=np.nan))])
    _summary("A gauge falls", cases)
    print_table("Naming it", ["Case", "Named, and no other", "Most vehicles until then"], rows)


def _changing_traffic(seed):
    """Two hours, with a very heavy vehicle in every twenty minutes."""
    random = np.random.default_rng(seed)
    for _ in range(6):
        vehicles = [*truths.mixed_traffic(random, 1180), truths.lorry(random.uniform(0, 1180), 15.0, 1500e3)]
        clean = truths.girder_response(RIG, vehicles, random, 1200, 1.03, finer=2)[0]
        yield random.normal(clean, [sensor.noise for sensor in RIG.sensors])


def _changing_wind(seed, tower):
    """Twelve hours from the product's own simulator; in each, the wind has another strength and spectrum."""
    random = np.random.default_rng(seed)
    for hour in range(12):
        wind = {"force": "wind", "shape": "random", "amplitude": 10 ** random.uniform(3.5, 5.5)}
        simulation = {"seed": 12 * seed + hour, "load": [wind | {"frequency": random.uniform(0.1, 0.8)}]}
        readings = Simulator(rigs.changed(tower, simulation=simulation)).take(180_000).readings
        yield readings * np.minimum(np.arange(len(readings))[::-1, None] / 6000, 1.0)  # it dies away


def healthy(first):
    def row(name, rig, runs):
        samples = named = flagged = 0
        for run in runs:
            estimator = edgeforce.make_estimator(rig)
            for readings in run:
                flagged += np.sum(estimator.process(readings).status & ~np.uint16(Status.SETTLING) > 0)
                samples += len(readings)
            named += sum(change.is_out for change in estimator.isolations)
        return name, samples / rig.sample_rate / 3600, named, 100 * flagged / samples

    tower = parse_rig(commands.example("tower"))
    rows = (
        row("traffic", RIG, (_changing_traffic(first + n) for n in range(SEEDS))),
        row("wind", tower, (_changing_wind(first + n, tower) for n in range(3))),
    )
    print_table("Healthy sensors", ["Load", "Hours", "Sensors named", "Rows flagged, %"], rows)


if __name__ == "__main__":
    logging.getLogger("edgeforce").addHandler(logging.NullHandler())
    first_seed = next((int(word) for word in sys.argv[1:] if word.isdigit()), 1000)
    studies = [interval, heavy, spikes, shift, gauge, healthy]
    for study in [study for study in studies if study.__name__ in sys.argv] or studies:
        study(first_seed)
