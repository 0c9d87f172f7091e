import numpy as np

from benchmarks.support.commands import example
from edgeforce import Status, make_estimator
from edgeforce.rig.loading import parse_rig
from edgeforce.runtime.stream import EstimateStream
from edgeforce.simulation.simulator import Simulator


def test_after_skipping_the_rows_are_those_of_a_fresh_start():
    rig = parse_rig(example(harmonics={"window": 0.1}))
    truth = Simulator(rig).take(3000)
    before, skipped, after = np.split(np.hstack([truth.readings, truth.forces]), 3)
    used, fresh = (EstimateStream(rig, make_estimator(rig), [True]) for _ in range(2))
    used.push(before)
    passed_by = used.skip(skipped)
    assert len(passed_by) == 1000 + rig.delay_samples and (passed_by[:, -1] == Status.SKIPPED).all()
    np.testing.assert_array_equal(used.push(after), fresh.push(after))


def test_while_the_sources_are_being_aligned_a_misfit_reads_as_settling():
    rig = parse_rig(example())
    block = 30 * np.random.default_rng(0).normal(size=(1000, 4))
    plain, aligning = (EstimateStream(rig, make_estimator(rig), [True]) for _ in range(2))
    aligning.is_aligning = True
    misfit = plain.push(block)[:, -1].astype(int) & Status.MISFIT > 0
    status = aligning.push(block)[:, -1].astype(int)
    assert (
        misfit.sum() > 500 and (status[misfit] & Status.SETTLING).all() and not (status & Status.MISFIT).any()
    )
