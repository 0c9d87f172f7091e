"""The parts of the identification core, each against something independent."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import edgeforce
from benchmarks.support import imperfect, rigs
from edgeforce.analysis.identification.error_terms import fitted_filters
from edgeforce.analysis.identification.input_output import MeasuredResponse
from edgeforce.analysis.identification.output_only import EachSensor
from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.parity import Parity
from edgeforce.analysis.identification.response import response_of
from edgeforce.analysis.identification.slopes import RankOneSlopes, Slopes
from edgeforce.analysis.identification.solve import solve
from edgeforce.analysis.identification.spectra import bands_of
from edgeforce.estimators.error_filters import ErrorFilter, power_gain
from edgeforce.rig.loading import rig_document


def girder(**structure):
    rig = imperfect.STRUCTURES["girder"](**structure)[0]
    return rigs.changed(rig, virtual=[{"name": "spot", "kind": "strain", "at": 7.0, "unit": "microstrain"}])


@pytest.mark.parametrize("structure", ["cantilever", "truss"])
@pytest.mark.parametrize("term", [Parity, EachSensor])
def test_the_gradient_is_the_slope_of_the_cost(structure, term):
    record = imperfect.record(structure, 0, stiffness=1.02, seconds=1)
    response = response_of(record.drawing)
    bands = bands_of(response, record.readings * [sensor.to_si for sensor in record.drawing.sensors])
    data, parameters = term(response, bands.with_signal()), Parameters(response, np.arange(3), 100.0)
    gradient = (
        data.linearised(parameters, response.unchanged())[0]
        @ parameters.directions[: parameters.sensor_entries]
    )
    groups = list(parameters.groups)[: 8 if term is Parity else 4]
    for name in groups:
        step = np.zeros(len(parameters))
        step[parameters.groups[name]] = 1e-4
        rise = data.cost(parameters.factors(step)) - data.cost(parameters.factors(-step))
        # The curves under the spectra are refitted in a few rounds, and not to the end.
        assert gradient @ step == pytest.approx(rise / 2, rel=1e-3 if term is Parity else 0.2, abs=1e-9), name


def test_factored_slopes_give_the_normal_equations_of_the_whole_jacobian():
    random = np.random.default_rng(0)

    def drawn(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    # Each group has two terms, as a measured mode does.
    terms = [RankOneSlopes(slice(2, 7), drawn(9, 4, 5), drawn(9, 3, 5)) for _ in range(2)]
    terms += [RankOneSlopes(slice(7, 13), drawn(9, 4, 2), drawn(9, 3, 3), drawn(2, 3)) for _ in range(2)]
    terms += [RankOneSlopes(slice(13, 15), drawn(9, 4, 2), drawn(9, 3, 2))]
    slopes, residual = Slopes(drawn(9, 4, 3, 2), terms), drawn(9, 4, 3)
    jacobian = slopes.dense().reshape(-1, 15)
    gradient, information = slopes.factored_normal_equations(residual)
    assert gradient == pytest.approx((residual.ravel().conj() @ jacobian).real, abs=1e-9)
    assert information == pytest.approx((jacobian.conj().T @ jacobian).real, abs=1e-9)


def test_the_information_passes_to_the_parameters_through_their_directions():
    parameters = Parameters(response_of(girder()), np.arange(3), 100.0)
    directions = parameters.directions[: parameters.sensor_entries]
    information = np.cov(np.random.default_rng(0).normal(size=(len(directions), 9)))
    assert parameters.onto_parameters(information) == pytest.approx(directions.T @ information @ directions)


@pytest.mark.parametrize(
    ("words", "amount", "structure"),
    [
        (
            "from 6 to 8 m is about 25 % softer",
            1 / 3,
            {"segment": [{"between": [6.0, 8.0], "youngs_modulus": 0.75 * 210e9}]},
        ),
        (
            "from 9 to 10 m is about 50 % heavier",
            0.5,
            {"segment": [{"between": [9.0, 10.0], "density": 1.5 * 7850}]},
        ),
        (
            "bearing at 0 m resists",
            1.0,
            {"spring": [{"at": 0.0, "rotational": 210e9 * 0.156 * 0.57**3 / 12 / 24}]},
        ),
    ],
)
def test_a_physical_change_gives_the_response_of_a_model_that_has_it(words, amount, structure):
    response, omega = response_of(girder()), np.geomspace(1, 250, 300)
    parameters = Parameters(response, np.arange(8), 100.0)
    (index,) = [at for at, change in enumerate(parameters.changes) if words in change.described(amount)]
    values = np.zeros(len(parameters))
    values[index - len(parameters.changes)] = amount / parameters.changes[index].prior_std
    real = response_of(girder(**structure))
    wanted = real.at(omega, real.unchanged(), virtuals=True).transfer

    def error(factors):
        return np.quantile(np.abs(response.at(omega, factors, virtuals=True).transfer / wanted - 1), 0.9)

    assert (
        error(parameters.linearised_about(values).factors(values)) < 0.01 < 0.05 < error(response.unchanged())
    )
    small = parameters.linearised_about(values / 3).factors(values / 3)
    linear = parameters.factors(values / 3)
    assert linear.frequencies - 1 == pytest.approx(small.frequencies - 1, rel=0.2, abs=2e-4)
    assert linear.shapes[-1, 0] - 1 == pytest.approx(small.shapes[-1, 0] - 1, rel=0.2)


def test_a_clamp_that_gives_does_not_strain_the_beam_at_its_root():
    root = [{"name": "root", "kind": "strain", "at": 0.0, "unit": "microstrain"}]
    response = response_of(rigs.changed(imperfect.STRUCTURES["cantilever"]()[0], virtual=root))
    parameters = Parameters(response, np.arange(4), 100.0)
    (index,) = [at for at, change in enumerate(parameters.changes) if "clamp" in change.text]
    values = 3 * np.eye(len(parameters))[index - len(parameters.changes)]
    steady = [
        response.at(np.array([0.01]), factors, virtuals=True).transfer[0, -1, 0].real
        for factors in (
            response.unchanged(),
            parameters.factors(values),
            parameters.linearised_about(values).factors(values),
        )
    ]
    assert steady[1:] == pytest.approx([steady[0]] * 2, rel=0.02)
    assert parameters.factors(values).frequencies[0] == pytest.approx(1 - 2 * 0.03, abs=0.005)


def test_a_measured_response_finds_a_soft_stretch():
    response, omega = response_of(girder()), np.geomspace(3, 250, 400)
    real = response_of(girder(segment=[{"between": [12.0, 14.0], "youngs_modulus": 0.75 * 210e9}]))
    wanted, parameters = real.at(omega, real.unchanged()).transfer, Parameters(response, np.arange(6), 1e6)
    fit = solve(
        parameters, MeasuredResponse(response, omega, wanted, 1 / np.abs(wanted)), parameters.shifted(0.0)
    )
    change, size = max(parameters.amounts(fit.mean), key=lambda pair: abs(pair[1]))
    assert change.described(size * change.prior_std).startswith("the segment from 12 to 14 m is about 2")


@given(st.floats(0.01, 0.2), st.sampled_from([0.007, 0.04]), st.floats(1e-5, 1e-2))
def test_a_few_filters_hold_a_resonances_error(place, damping, floor):
    hertz = np.geomspace(1e-3, 0.4, 1000)
    wanted = floor + (0.02 * place**2) ** 2 / np.abs(place**2 - hertz**2 + 2j * damping * place * hertz) ** 2
    filters = fitted_filters(hertz, wanted, np.ones(len(hertz)), 1.0, 7, 0.0)
    ratio = np.sum([power_gain(each, hertz, 1.0) for each in filters], axis=0) / wanted
    assert len(filters) <= 7 and ratio.min() > 0.4 and 0.8 < np.median(ratio) < 1.25


@pytest.mark.parametrize(
    "own", [ErrorFilter(4.0, 0.05, order, 0.3) for order in range(3)] + [ErrorFilter(0, 1, 2, 0.2)]
)
def test_the_band_is_the_estimate_through_its_filter(own):
    rig = rigs.chain(delay=0.1)
    promise = {"filter_std": 1e9, "filters": {"push": [list(own)]}}
    rig = rigs.changed(rig, fit={"nis": 100.0, "channels": {"push": promise, "top": promise}})
    result = edgeforce.make_estimator(rig).process(rigs.smooth_truth(rig, 8000).readings)
    warped = 400 * np.tan(np.pi * own.frequency / 200)
    top = [own.gain * warped ** (2 - own.order), *[0.0] * own.order]
    system = (
        scipy.signal.bilinear(top, [1, 2 * own.damping * warped, warped**2], 200)
        if own.frequency
        else ([own.gain], [1])
    )
    expected = scipy.signal.lfilter(*system, result.forces[:, 0]).std()
    assert np.sqrt(np.mean(result.force_std**2)) == pytest.approx(expected, rel=0.03)
    assert np.sqrt(np.mean(result.virtual_std**2)) == pytest.approx(1000 * expected, rel=0.03)  # in mm


def test_lines_follow_a_machine_with_no_look_ahead_and_survive_another_speed():
    def machine(hertz):
        record = imperfect.record(
            "frame", 0, seconds=40, load=lambda t, f: 0.02 * f + 1400 * np.sin(2 * np.pi * hertz * t)
        )
        sensors = [rig_document(record.drawing)["sensor"][at] for at in (3, 4)]
        rig = rigs.changed(
            record.drawing, sensor=sensors, estimator={"delay": 0.0}, force={"rms": 1000.0, "bandwidth": 5.0}
        )
        lines = [{"frequency": 4.5, "share": 0.9}]
        return [
            record.error(edgeforce.estimate(each, record.readings[:, 3:]), 1000)[0]
            for each in (rig, rigs.changed(rig, force={"lines": lines}))
        ]

    (plain, lined), (other_plain, other_lined) = machine(4.5), machine(3.5)
    assert lined < 0.5 * plain and other_lined < 2 * other_plain


def test_only_a_negative_added_mass_has_a_further_cost():
    parameters = Parameters(response_of(girder()), np.arange(3), 100.0)
    first = len(parameters) - len(parameters.changes)
    at_force = first + [change.is_addition for change in parameters.changes].index(True)
    unit = np.eye(len(parameters))
    assert parameters.negative_mass_cost(-3 * unit[at_force])[0] == pytest.approx((3 / 0.5) ** 2 / 2)
    assert parameters.negative_mass_cost(3 * unit[at_force])[0] == 0
    assert parameters.negative_mass_cost(-3 * unit[first])[0] == 0  # a segment may well be stiffer
