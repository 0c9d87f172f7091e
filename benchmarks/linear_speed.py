"""The linear methods beside filterpy and statsmodels, each on the same augmented model."""

from collections.abc import Iterator

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter, KalmanFilter
from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as CompiledFilter

import edgeforce
from benchmarks.support import rigs
from benchmarks.timing import print_table, seconds_per_item
from edgeforce.estimators.linear.gains import steady_gains
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.compiled import kernel
from edgeforce.numerics.simd import LANES, add, multiply_add, spread, store
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

SIZES = [(4, 2), (10, 10), (33, 9), (100, 8), (100, 100)]
SAMPLES = 8192
# An error band of the size that `tune` writes for such a chain. Its cost does not depend on the values.
ERROR_FILTERS = [[2.0 * (1 + 2 * index), 0.05, 1, 0.01] for index in range(8)]
FIT = {
    "scale_doubt": 0.01,
    "channels": {"push": {"filter_std": 0.1, "quiet_std": 0.1, "filters": {"push": ERROR_FILTERS}}},
}


class Case:
    """A chain with every mode below the Nyquist frequency, so that none is dropped, and one random force."""

    def __init__(self, masses: int, sensors: int) -> None:
        places = np.linspace(masses, 1, sensors).round().astype(int).tolist()
        kinds = ["acceleration", "displacement"] * sensors
        document = {
            "sample_rate": 200.0,
            "structure": {
                "kind": "chain",
                "masses": [1.0] * masses,
                "springs": [10_000.0] * masses,
                "damping": {"ratio": 0.02},
            },
            "force": [{"name": "push", "at": masses, "rms": 5.0, "bandwidth": 10.0}],
            "sensor": rigs.sensors(*zip(kinds, places, strict=False)),
        }
        self.rig = rigs.changed(rigs.with_noise(parse_rig(document), 0.01), fit=FIT)
        self.readings = Simulator(self.rig).take(SAMPLES).readings
        # Fading out lets the record be played again and again with no jump.
        self.readings *= np.clip(np.minimum(np.arange(SAMPLES), np.arange(SAMPLES)[::-1]) / 2000, 0, 1)[
            :, None
        ]
        self.problem = linear_problem(self.rig)
        self.scaled = self.readings * self.problem.sensor_factors

    def ours(self, samples: int = SAMPLES, by_step: bool = False, **settings):
        """Settled, as it is for all but the start of a run."""
        settings = {"start": "rest", "outlier_gate": 1000.0} | settings
        estimator = edgeforce.make_estimator(rigs.changed(self.rig, estimator=settings))
        block = self.readings[:samples]
        for _ in range(3):
            estimator.process(block)
        if not by_step:
            return lambda: estimator.process(block), samples
        rows = list(block)

        def steps() -> None:
            for row in rows:
                estimator.step(row)

        return steps, samples

    def ours_on(self, record, block: int = SAMPLES, **settings):
        """Each of seven calls takes the next block from the end of one long record."""
        estimator = edgeforce.make_estimator(rigs.changed(self.rig, estimator={"start": "rest"} | settings))
        estimator.process(record[: -7 * block])
        blocks = iter(record[-7 * block :].reshape(7, block, -1))
        return lambda: estimator.process(next(blocks)), block

    def filterpy(self, steady: bool = False):
        problem, rows = self.problem, list(self.scaled[:100])
        peer = KalmanFilter(*problem.observation.T.shape)
        peer.F, peer.H, peer.Q = problem.transition, problem.observation, problem.noise
        gains = steady_gains(problem, 0)
        peer.P, peer.K = gains.covariance, gains.covariance @ problem.observation.T @ gains.precision
        calls = (peer.predict_steadystate, peer.update_steadystate) if steady else (peer.predict, peer.update)
        return _stepping(*calls, rows)

    def filterpy_ensemble(self, members: int):
        problem, (sensors, states) = self.problem, self.problem.observation.shape
        peer = EnsembleKalmanFilter(
            np.zeros(states),
            np.eye(states),
            sensors,
            1.0,
            members,
            hx=lambda state: problem.observation @ state,
            fx=lambda state, _: problem.transition @ state,
        )
        peer.Q = problem.noise + 1e-12 * np.eye(states)
        return _stepping(peer.predict, peer.update, list(self.scaled[:5]))

    def statsmodels(self, steady: bool = True):
        """Left to itself, it stops updating the covariance once that has settled."""
        problem, (sensors, states) = self.problem, self.problem.observation.shape
        count = 2000 if states < 100 else 200
        peer = CompiledFilter(sensors, states, states, tolerance=1e-12 if steady else 0.0)
        peer.bind(np.ascontiguousarray(self.scaled[:count]))
        peer["design"], peer["obs_cov"], peer["selection"] = (
            problem.observation,
            np.eye(sensors),
            np.eye(states),
        )
        peer["transition"], peer["state_cov"] = problem.transition, problem.noise
        peer.initialize_known(np.zeros(states), steady_gains(problem, 0).covariance)
        return lambda: peer._filter(conserve_memory=MEMORY_CONSERVE), count  # spares its Python wrapping

    def flops(self) -> int:
        """Useful operations of the settled kernel in one sample, padding left out."""
        sensors, states = self.problem.observation.shape
        return 2 * (states * (sensors + 1) + (sensors + 2) * states + sensors * (sensors + 2) + 2 * states)


def _stepping(predict, update, rows: list):
    def work() -> None:
        for row in rows:
            predict()
            update(row)

    return work, len(rows)


@kernel
def _multiply_adds(count: int, out: np.ndarray) -> None:
    factor, step = spread(out[0]), spread(out[1])
    a, b, c, d, e = spread(out[2]), spread(out[3]), spread(out[4]), spread(out[5]), spread(out[6])
    f, g, h, i, j = spread(out[7]), spread(out[8]), spread(out[9]), spread(out[10]), spread(out[11])
    for _ in range(count):
        a, b = multiply_add(a, factor, step), multiply_add(b, factor, step)
        c, d = multiply_add(c, factor, step), multiply_add(d, factor, step)
        e, f = multiply_add(e, factor, step), multiply_add(f, factor, step)
        g, h = multiply_add(g, factor, step), multiply_add(h, factor, step)
        i, j = multiply_add(i, factor, step), multiply_add(j, factor, step)
    store(out, 16, add(add(add(add(a, b), add(c, d)), add(add(e, f), add(g, h))), add(i, j)))


def peak_flops() -> float:
    """Of this core: the better of independent multiply-adds in registers and a BLAS matrix product."""
    values, matrix = np.linspace(0.1, 0.9, 24), np.ones((600, 600))
    jobs = (lambda: _multiply_adds(10**6, values), 20 * LANES * 10**6), (lambda: matrix @ matrix, 2 * 600**3)
    return 1 / min(seconds_per_item(*jobs))


def _akf_rows(peak: float) -> Iterator[list]:
    for size in SIZES:
        case = Case(*size)
        jobs = case.ours(), case.ours(by_step=True), case.filterpy(), case.filterpy(True), case.statsmodels()
        block, step, full, steady, compiled = seconds_per_item(*jobs)
        ratios = full / block, full / step, steady / block, compiled / block
        yield [size, 1e6 * block, 1e6 * step, 1e6 * full, *ratios, 100 * case.flops() / block / peak]


def _growth_rows() -> Iterator[list]:
    for modes in (10, 20, 40, 80, 160, 300):
        case = Case(modes, 8)
        record = Simulator(case.rig).take(16 * SAMPLES).readings
        costs = seconds_per_item(*(case.ours_on(record, delay=samples / 200) for samples in (0, 32, 128)))
        yield [modes, 1e6 * costs[0], 1e9 * costs[0] / modes, costs[1] / costs[0], costs[2] / costs[0]]


def _fault_detection_rows() -> Iterator[list]:
    """Records that keep the fault detector at work, each beside a healthy one. A timed block spans many windows."""
    block = 4 * SAMPLES
    case = Case(160, 8)
    healthy = Simulator(case.rig).take(10 * block).readings
    softer = rigs.changed(case.rig, structure={"springs": [9_400.0] * 160})
    reversed_sensors = np.ones((2, 8))
    reversed_sensors[0, 2] = reversed_sensors[1, [2, 5]] = -1
    records = {
        "A load that fades in and out, as the model does not expect": np.resize(case.readings, healthy.shape),
        "Frequencies 3 % low": Simulator(softer).take(len(healthy)).readings,
        "One sensor reversed": healthy * reversed_sensors[0],
        "Two sensors reversed": healthy * reversed_sensors[1],
    }
    for name, record in records.items():
        quiet, busy = seconds_per_item(case.ours_on(healthy), case.ours_on(record, block))
        yield [name, 1e6 * quiet, 1e6 * busy, busy / quiet]


def _delay_rows() -> Iterator[list]:
    for size in SIZES:
        case = Case(*size)
        costs = seconds_per_item(*(case.ours(delay=samples / 200) for samples in (0, 8, 32, 128)))
        yield [size, *(cost / costs[0] for cost in costs[1:])]


def _method_rows() -> Iterator[list]:
    for size in (SIZES[0], SIZES[2], SIZES[3]):
        case = Case(*size)
        settled = {"filterpy, steady state": case.filterpy(True), "statsmodels": case.statsmodels()}
        changing = {"filterpy": case.filterpy(), "statsmodels, never settling": case.statsmodels(False)}
        ensemble = {"filterpy's ensemble": case.filterpy_ensemble(500)}
        for method, samples, peers in (
            *((method, SAMPLES, settled) for method in ("mvu", "gdf", "dkf")),
            ("bayes", 2000, changing),
            ("enakf", 100, ensemble),
        ):
            ours, *theirs = seconds_per_item(case.ours(samples, method=method), *peers.values(), rounds=4)
            yield [method, size, 1e6 * ours, list(peers)[int(np.argmin(theirs))], min(theirs) / ours]


def report_fault_detection() -> None:
    headings = ["Record", "Healthy, µs a sample", "This record, µs", "× healthy"]
    print_table("akf with 160 modes and 8 sensors", headings, _fault_detection_rows())


def report_akf() -> None:
    peak = peak_flops()
    headings = ["DOF, sensors", "`process`, µs", "`step`, µs", "filterpy, µs"]
    headings += [
        "`process` × filterpy",
        "`step` × filterpy",
        "× its steady state",
        "× statsmodels",
        "% of peak",
    ]
    print_table(f"akf with no delay; this core's peak is {peak / 1e9:.0f} GFLOP/s", headings, _akf_rows(peak))
    headings = ["DOF, sensors", "8 samples", "32 samples", "128 samples"]
    print_table("akf: cost with a delay over the cost with none", headings, _delay_rows())
    headings = ["Modes", "µs a sample", "ns a mode", "× with 32 of delay", "× with 128"]
    print_table("akf with 8 sensors", headings, _growth_rows())


def report_methods() -> None:
    headings = ["Method", "DOF, sensors", "µs a sample", "Fastest peer", "× peer"]
    print_table("The other linear methods", headings, _method_rows())
