"""`calibrate` from an analyser's FRFs, for targets, and on the laboratory's kinds of test."""

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks import laboratory
from benchmarks.laboratory_files import HERTZ, PART, write_universal
from edgeforce.analysis.calibration.frf_files import frfs_from
from edgeforce.analysis.calibration.frf_test import warn_if_early
from edgeforce.analysis.calibration.partial_fractions import Basis
from edgeforce.analysis.calibration.paths import contributions, shares_of
from edgeforce.analysis.identification.response import response_of
from edgeforce.errors import InputError
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.rewrite import with_changes
from edgeforce.structures.correction import factors_of
from edgeforce.structures.measured import measured_modes
from edgeforce.workflows.calibrate import calibration_of
from edgeforce.workflows.paths import plot_paths

G, LBF = 9.80665, 4.4482216152605
BAND = (10.0, 300.0)
TRUTH = PART.frf(HERTZ)


def rig(**changes):
    tables = [{"name": f"s{n}", "kind": "acceleration", "unit": "m/s^2", "at": f"{n + 1}z"} for n in range(4)]
    tables[0] |= changes
    forces = [{"name": f"f{n}", "at": f"{n + 7}x", "measured": f"f{n} cell", "rms": 5.0} for n in range(2)]
    sensors, target = [table | {"noise": 0.02} for table in tables[:3]], tables[3] | {"measured": "s3 gauge"}
    return parse_rig(
        {"structure": {"kind": "measured"}, "force": forces, "sensor": sensors, "virtual": [target]}
    )


def universal(path, values=TRUTH, **keys):
    return write_universal(path, values, **keys)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_the_quick_products_are_the_plain_sums(seed):
    random = np.random.default_rng(seed)
    poles = np.append(
        random.uniform(0.1, 0.999, 3) * np.exp(1j * random.uniform(0.1, 3, 3)), random.uniform(-1, 1)
    )
    z, weights = np.exp(1j * random.uniform(0, np.pi, 50)), random.standard_normal((2, 100)).view(complex)
    basis = Basis(poles, z)
    plain = np.einsum("ik,sk,jk->sij", basis.functions.conj(), weights, basis.functions).real
    np.testing.assert_allclose(basis.products(weights), plain, atol=1e-9 * np.abs(plain).max())


@pytest.mark.parametrize(
    ("factor", "keys"),
    [
        (1.0, {"binary": 1}),
        (-LBF / G, {"way": -3, "units": ("g", "lbf")}),
        (1 / G, {"units": ("g/N", "NONE")}),
        (1e3 / (2j * np.pi * HERTZ.clip(0.1))[:, None, None], {"kind": 11, "units": ("mm/s", "N")}),
        (-1 / (2 * np.pi * HERTZ.clip(0.1))[:, None, None] ** 2, {"kind": 8, "units": ("NONE", "NONE")}),
    ],
)
def test_a_universal_files_units_signs_and_kinds_are_honoured(tmp_path, factor, keys):
    found = frfs_from(rig(), [universal(tmp_path / "frfs.uff", TRUTH * factor, **keys)])
    np.testing.assert_allclose(found.values, TRUTH[1:], rtol=1e-4)


def test_arrays_are_read_from_each_kind_of_file(tmp_path):
    arrays = {"frequency": HERTZ, "frf": TRUTH / G, "coherence": np.full(TRUTH.shape[:2], 0.9), "unit": "g/N"}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    for name in ("a.npz", "a.mat", "a.h5"):
        found = frfs_from(rig(), [tmp_path / name])
        np.testing.assert_allclose(found.values, TRUTH[1:])
        assert np.all(found.coherence == 0.9)


def test_a_unit_may_be_in_a_windows_code_page(tmp_path):
    path = universal(tmp_path / "frfs.uff", units=("m/s?", "N"))
    path.write_bytes(path.read_bytes().replace(b"m/s?", "m/s²".encode("cp1252")))
    np.testing.assert_allclose(frfs_from(rig(), [path]).values, TRUTH[1:], rtol=1e-4)


def test_each_response_may_have_its_own_unit(tmp_path):
    units = ["g/N", "m/s^2/N", "mm/s^2/N", "g/lbf"]
    arrays = {"frequency": HERTZ, "frf": TRUTH / np.array([[G], [1], [1e-3], [G / LBF]]), "unit": units}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "rows.mat", arrays)
    scipy.io.savemat(tmp_path / "cells.mat", arrays | {"unit": np.array(units, object)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    for source in (arrays, *tmp_path.iterdir()):
        np.testing.assert_allclose(frfs_from(rig(), [source]).values, TRUTH[1:])
    with pytest.raises(InputError, match="one for each of the 4 responses"):
        frfs_from(rig(), [arrays | {"unit": units[:3]}])


def test_a_unit_that_the_file_does_not_state_is_named(tmp_path, caplog):
    frfs_from(rig(unit="g"), [universal(tmp_path / "stated.uff")])
    assert not caplog.text
    frfs_from(rig(unit="g"), [universal(tmp_path / "bare.uff", units=("NONE", "NONE"))])
    assert "'s0' in g, the loads in SI units" in caplog.text


def test_a_phase_of_the_other_sign_is_named(caplog):
    for values, is_early in ((TRUTH, False), (-TRUTH, False), (TRUTH.conj(), True)):
        warn_if_early(frfs_from(rig(), [{"frequency": HERTZ, "frf": values}]), BAND)
        assert ("complex conjugate" in caplog.text) == is_early


@pytest.mark.parametrize(
    ("changes", "keys", "band", "cause"),
    [
        ({}, {"left_out": [(1, 1)]}, BAND, "no FRF for the response 2z and the reference 8x"),
        ({"at": "9z"}, {}, BAND, "its responses are 4z, 3z"),
        ({"at": "tip"}, {}, BAND, "give its node and direction"),
        (
            {"kind": "strain", "unit": "strain"},
            {},
            BAND,
            "as acceleration / force, but the rig expects strain",
        ),
        ({}, {"kind": 0, "units": ("V", "V")}, BAND, "export it in engineering units"),
        ({}, {}, (10.0, 900.0), "covers 0.5 to 400 Hz"),
    ],
)
def test_a_mismatch_is_one_clear_error(tmp_path, changes, keys, band, cause):
    with pytest.raises(InputError, match=cause):
        edgeforce.calibrate(rig(**changes), [universal(tmp_path / "frfs.uff", **keys)], band)


def test_frfs_give_the_forces_a_target_and_its_paths(tmp_path):
    fitted = edgeforce.calibrate(rig(), [universal(tmp_path / "frfs.uff")], BAND, PART.rate)
    load = 5 * PART.multisine(4096, 1, (20, 280))
    service = PART.record(load, 0.0, is_periodic=True)
    for channels, widest in ((fitted.forces, 10), (fitted.virtuals, 3)):  # percent of the channel
        error, inside, flagged, width = laboratory.scores(fitted, service, channels, BAND)
        assert error < 3 and inside > 85 and flagged < 5 and width * error < widest
    alone = PART.record(load * [0, 1], 0.0, is_periodic=True)["s3 gauge"]
    parts = contributions(fitted, load)
    assert np.std((parts[:, 0, 1] - alone)[2000:-200]) < 0.03 * alone.std()
    table = np.column_stack([service["time"], load])
    np.savetxt(tmp_path / "forces.csv", table, delimiter=",", header="time,f0,f1", comments="")
    shares = plot_paths(fitted, tmp_path / "forces.csv", tmp_path / "paths.png")
    assert shares == pytest.approx(shares_of(parts)) and (tmp_path / "paths.png").stat().st_size > 10_000


def test_equivalent_forces_are_judged_by_the_responses_that_they_give():
    part = laboratory.specimen(1, 1024.0, [31, 84, 170], 4, 2, targets=1)
    part.loading[:, 1] = 0.5 * part.loading[:, 0]
    arrays = {"frequency": HERTZ, "frf": part.frf(HERTZ)}
    found = calibration_of(rig(), [arrays], BAND, part.rate)
    fitted = with_changes(rig(), found.changes)
    assert min(score.force_error for score in found.scores.values()) > 60 and fitted.fit.verdict != "poor"
    assert set(found.left_out) == {"s0", "s1", "s2"} and max(found.left_out.values()) < 3
    service = part.record(5 * part.multisine(4096, 1, (20, 280)), 0.0, is_periodic=True)
    error, inside, flagged, _ = laboratory.scores(fitted, service, fitted.virtuals, BAND)
    assert error < 3 and inside > 85 and flagged <= 5


def test_a_drives_tones_do_not_become_modes():
    beam, records, band, _ = laboratory.tones(1)
    stronger = beam.record(1.6 * beam.multisine(400, 60, band), 0.003, True, 0.02)
    fitted = edgeforce.calibrate(beam.rig(), records, band)
    error, inside, flagged, _ = laboratory.scores(fitted, stronger, fitted.forces, band)
    assert (
        sum(
            band[0] < mode.frequency < band[1] and mode.damping < 1e-3
            for mode in fitted.structure.model.modes
        )
        < 2
    )
    assert error < 1.3 * laboratory.offline_error(beam, records[0], stronger) and inside > 80 and flagged <= 5


@pytest.mark.parametrize(
    ("kind", "unit", "power"),
    [("displacement", "m", -2), ("force", "N", 0), ("torque", "N m", 0), ("pressure", "Pa", 0)],
)
def test_a_stiffer_structure_moves_less_but_passes_on_the_same_load(kind, unit, power):
    mode = {"frequency": 30.0, "damping": 0.02, "participation": [[1.0, 0.0]], "shape": [[0.0, 1.0]]}
    model = {"format": 1, "sample_rate": 1000.0, "band": [0.0, 100.0], "forces": ["f"], "sensors": ["s"]}
    structure = {"kind": "measured", "model": model | {"feedthrough": [[0.0]], "modes": [mode]}}
    channels = {"force": [{"name": "f"}], "sensor": [{"name": "s", "kind": kind, "unit": unit}]}
    measured = parse_rig({"sample_rate": 1000.0, "structure": structure} | channels)
    drawn = measured_modes(measured)
    stiffer = drawn.corrected(measured, factors_of(measured, drawn.omega, 1.1))
    before, after = ((each.shapes / each.exponents).real.item() for each in (drawn, stiffer))  # static
    assert after / before == pytest.approx(1.1**power)


def test_a_table_of_modes_takes_a_residual_flexibility(tmp_path):
    part = laboratory.specimen(0, 4096.0, [31, 84, 170, 280, 420, 590], 2, 1)
    part.shapes[0] = part.loading[:, 0]
    residual = part.shapes[:, 3:] / (2 * np.pi * part.hertz[3:]) ** 2 @ part.loading[3:, 0]
    rows = [",".join(map(str, row)) for row in np.column_stack([part.hertz, part.damping, part.shapes.T])[:3]]
    errors, hertz = [], np.linspace(10, 120, 50)
    for more in ([], [f"residual a,,{residual[0]},{residual[1]}"]):
        (path := tmp_path / f"modes{len(more)}.csv").write_text(
            "\n".join(["frequency,damping,a,b", *rows, *more])
        )
        document = {"sample_rate": part.rate, "structure": {"kind": "modes", "file": str(path)}}
        sensors = [{"name": at, "kind": "acceleration", "unit": "m/s^2", "at": at} for at in "ab"]
        response = response_of(parse_rig(document | {"force": [{"name": "f", "at": "a"}], "sensor": sensors}))
        found = response.at(2 * np.pi * hertz, response.unchanged()).transfer
        errors.append(np.linalg.norm(found - part.frf(hertz), axis=0))
    assert np.all(errors[1] < 0.1 * errors[0])
