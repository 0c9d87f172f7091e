"""Short runs of studies D1, E1, E3 and E4. D2 and E2 are among the estimators' own tests."""

import numpy as np
import pytest

from benchmarks.studies import d1, e1, e3, e4
from benchmarks.studies.tracking import tracking_figures
from benchmarks.support import rigs
from edgeforce.analysis.error import relative_error
from edgeforce.analysis.locating import candidate_rigs, locate_load
from edgeforce.simulation.simulator import Simulator


def test_the_large_deflection_beam_and_its_loaded_freedom():
    rig = rigs.changed(d1.beam(), estimator={"method": "srckf-rls"})
    truth = Simulator(rig).take(500)
    assert relative_error(rigs.estimate(rig, truth.readings).forces, truth.forces) < d1.PAPER["sine"]
    location = locate_load(candidate_rigs(d1.beam(places=d1.FREEDOMS[2:9])), [truth.readings[:60]])
    assert location.likely == [d1.LOADED]


def test_three_masses_from_guesses_three_and_four_times_too_large():
    rig = rigs.with_noise(rigs.changed(e1.three_masses(), sample_rate=2000.0), 0.05, 10_000)
    _, detrended, early, _, late, _ = tracking_figures(rig, "", [9.55], {1.0: (1.0, 0), 5.0: ([3.0, 1.0], 0)})
    assert detrended.ours < 9.55 and early.ours < 3 and late.ours < 3


def test_the_condensed_cantilever():
    rig = rigs.with_noise(e3.cantilever(), 0.01, 10_000)
    _, force, _, deviations = tracking_figures(rig, "", [2.74], {1.0: (e3.PER_METRE, 0)}, seconds=1.5)
    assert force.ours < 2.74 and 0.3 < deviations.ours < 2.5


def test_the_steel_beams_modes():
    assert e4.modes() == pytest.approx(np.array(e4.PAPER_MODES), rel=0.004)
