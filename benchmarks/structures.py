"""Real structures and loads, each with a model that is a few percent off: `python -m benchmarks.structures`.

Errors are rms over the true rms, in percent, on records that `tune` has not seen. The bracket needs `ccx`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import edgeforce
from benchmarks.support import commands, rigs, truths

SEEDS = range(5)


def percent(found, true):
    return 100 * np.sqrt(np.mean((found - true) ** 2, axis=0) / np.mean(true**2, axis=0))


def compare(title, rig, record, names):
    """`record(seed)` gives readings and the truth; its first half tunes, and its second is judged."""
    errors, covered = {"as typed": [], "after tune": []}, {"as typed": [], "after tune": []}
    flagged = {"as typed": [], "after tune": []}
    for seed in SEEDS:
        readings, true = record(seed)
        half = len(readings) // 2
        for label, own in (("as typed", rig), ("after tune", edgeforce.tune(rig, readings[:half]))):
            result = edgeforce.estimate(own, readings)
            found, std = (
                np.column_stack([result[name + end][half:] for name in names]) for end in ("", "_std")
            )
            wanted = true[half:].reshape(len(found), -1)
            errors[label].append(percent(found, wanted))
            covered[label].append(np.mean(np.abs(found - wanted) < 2 * std))
            flagged[label].append(np.mean(result.status[half:] != 0))
    for label, found in errors.items():
        worst = ", ".join(
            f"{name} {error:.1f}" for name, error in zip(names, np.max(found, axis=0), strict=True)
        )
        print(
            f"{title}, {label}: worst of {len(SEEDS)} seeds {worst} %; at least {min(covered[label]):.0%} "
            f"of rows within 2 std, at most {max(flagged[label]):.0%} flagged"
        )


def bridge(folder):
    rig = commands.example_rig("bridge", folder)
    compare("Girder 3 % stiff", rig, lambda seed: truths.girder_under_traffic(rig, seed, 240), ["weld"])


def building(folder):
    rig = commands.example_rig("building", folder)

    def two_earthquakes(seed):
        return truths.building_in_earthquake(rig, seed, 40, shocks=2)

    compare("Building 3 % stiff", rig, two_earthquakes, ["ground"])


def seasons(folder):
    """Tuned in summer, and then 6 % softer: by Young's modulus on the girder, which the stress follows."""
    girder, storeys = (commands.example_rig(name, folder) for name in ("bridge", "building"))

    def traffic(seed, change):
        readings, stress = truths.girder_under_traffic(girder, seed, 600, 1.03 * change)
        return readings, change * stress

    def earthquakes(seed, change):
        return truths.building_in_earthquake(storeys, seed, 40, 2, 1.03 * change)

    for rig, record, name in ((girder, traffic, "weld"), (storeys, earthquakes, "ground")):
        rows = []
        for seed in SEEDS:
            summer, (readings, true) = record(seed, 1.0)[0], record(seed, 0.94)
            tuned, half = edgeforce.tune(rig, summer[: len(summer) // 2]), len(true) // 2
            tracked = rigs.changed(tuned, tracking={"cause": "modulus"})
            held, winter = (edgeforce.estimate(own, readings) for own in (tuned, tracked))
            change = (
                winter["frequency_shift"][-1] - edgeforce.estimate(tracked, summer)["frequency_shift"][-1]
            )
            errors = [percent(result[name][half:], true[half:]) for result in (held, winter)]
            rows.append([*errors, abs(change - 100 * (0.94**0.5 - 1)), winter["frequency_shift_std"][-1]])
        print(
            "{}, 6 % softer since tune, at worst: {:.1f} % untracked, {:.1f} % tracked; the change of frequency is "
            "missed by {:.2f} %, with a std of {:.2f}".format(name, *np.max(rows, axis=0))
        )


def bracket(folder):
    rig, truth = commands.example_rig("bracket", folder), truths.FineBracket(folder)
    compare("Bracket 3 % stiff", rig, lambda seed: truth.record(rig, seed, 4), [f.name for f in rig.forces])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for case in (bridge, building, seasons, bracket):
            if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                case(Path(scratch))
