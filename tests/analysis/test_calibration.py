"""`calibrate` on made-up structures whose truth is known, and on public measurements."""

import numpy as np
import pytest
import scipy.linalg

import edgeforce
from benchmarks import real_data
from benchmarks.support import rigs
from benchmarks.support.commands import refusal
from benchmarks.support.public_data import records_of
from edgeforce.analysis.calibration.spectra import band_passed
from edgeforce.cli.calibrate import calibrate
from edgeforce.errors import InputError
from edgeforce.rig.loading import load_rig, with_estimator
from edgeforce.structures.discrete import discrete_model
from tests.lab import Lab
from tests.recordings.reading import DATA, needs_data

MODES = [35, 110, 230, 390, 820, 1700, 2600]  # the last is above the Nyquist frequency
BAND = (20.0, 500.0)
ACC = "acceleration"


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    """Drawing takes longer than fitting; the tutorial's test looks at the picture."""
    monkeypatch.setattr("edgeforce.analysis.calibration.picture.draw", lambda *_: None)


def calibrated(folder, lab, tables, band=BAND, **rig_tables):
    paths = [lab.save(folder / f"test{number}.csv", table) for number, table in enumerate(tables)]
    calibrate(lab.rig(folder / "rig.toml", **rig_tables), paths, folder / "new.toml", band)
    return load_rig(folder / "new.toml")


def force_error(rig, lab, table, band=BAND):
    """Percent, on a record at the rig's rate."""
    truth, readings = np.hsplit(table, [lab.forces])
    error = rigs.estimate(with_estimator(rig, delay=0.05), readings).forces - truth
    return (
        100
        * np.linalg.norm(band_passed(error, lab.rate, band))
        / np.linalg.norm(band_passed(truth, lab.rate, band))
    )


def response_error(rig, lab):
    """The largest, over sensors and forces, of the median relative error in the band."""
    model, frequency = discrete_model(rig), np.linspace(*BAND, 200)
    z = np.exp(2j * np.pi * frequency / rig.sample_rate)[:, None, None]
    fitted = model.c @ np.linalg.solve(z * np.eye(len(model.a)) - model.a, model.b[None]) + model.d
    return np.median(np.abs(fitted / lab.response(frequency) - 1), axis=0).max()


def test_hits_give_the_modes_the_noise_and_later_forces(tmp_path, caplog, capsys):
    lab = Lab(MODES, [ACC, "velocity"])
    rig = calibrated(tmp_path, lab, [lab.hit(seconds=1.5) for _ in range(3)])
    found = np.array([[mode.frequency, mode.damping] for mode in rig.structure.model.modes])
    for frequency in MODES[:4]:
        nearest = found[np.abs(found[:, 0] - frequency).argmin()]
        assert nearest[0] == pytest.approx(frequency, rel=1e-3) and nearest[1] == pytest.approx(
            0.01, rel=0.03
        )
    assert len(found) < 2 * len(MODES) and response_error(rig, lab) < 0.01
    assert 0.25 < rig.sensors[0].noise / (lab.hit()[:80, 1].std()) < 4
    assert force_error(rig, lab, lab.hit()) < 3 and force_error(rig, lab, lab.shake(20, 300, 2)) < 3
    assert not caplog.text and "on test2.csv, held back" in capsys.readouterr().out


def test_reversed_late_and_offset_sensors_with_no_pre_trigger(tmp_path):
    lab = Lab(MODES, [ACC, "strain"], seed=1)
    lab.gains[0], lab.delays[0], lab.offsets[:] = -1, 12.4 / lab.rate, (3, -5)
    rig = calibrated(tmp_path, lab, [lab.hit(seconds=1.5, before=3) for _ in range(2)])
    assert response_error(rig, lab) < 0.02
    assert force_error(rig, lab, lab.hit(before=3)) < 3


def test_a_late_load_cell_is_found(tmp_path, caplog):
    lab = Lab(MODES, [ACC, ACC])
    lab.delays[:] = -5 / lab.rate
    rig = calibrated(tmp_path, lab, [lab.hit(seconds=1)])
    assert "about 1.22 ms before the load cell" in caplog.text
    lab.delays[:] = 0
    assert response_error(rig, lab) < 0.01


@pytest.mark.parametrize("together", [False, True])
def test_two_forces(tmp_path, together):
    lab = Lab(MODES[:5], [ACC, ACC, "velocity", "velocity"], forces=2, seed=2)
    tables = [lab.shake(5, 900, 1)] if together else [lab.hit(force, seconds=1) for force in (0, 1)]
    rig = calibrated(tmp_path, lab, tables)
    assert response_error(rig, lab) < 0.01
    assert force_error(rig, lab, lab.shake(20, 300, 2)) < 10


def test_an_accelerometers_changed_offset_does_not_become_a_force(tmp_path):
    lab = Lab(MODES, [ACC])
    rig = calibrated(tmp_path, lab, [lab.hit(seconds=1.5) for _ in range(2)])
    lab.offsets[:] = 10 * lab.noise
    table = lab.shake(20, 300, 6)
    error = rigs.estimate(rig, table[:, 1:]).forces[:, 0] - table[:, 0]
    assert abs(error[len(error) // 2 :].mean()) < 0.05 * table[:, 0].std()


def test_a_physical_model_is_updated(tmp_path):
    masses, springs = [2.0, 1.5, 1.0], [9000.0, 5200.0, 4100.0]
    stretch = np.eye(3) - np.eye(3, k=-1)
    squares, shapes = scipy.linalg.eigh(stretch.T * springs @ stretch, np.diag(masses))
    lab = Lab(
        squares**0.5 / (2 * np.pi),
        [ACC, "displacement"],
        rate=400.0,
        damping=0.02,
        shapes=shapes[[0, 2, 1]].T,
    )
    lab.gains[:] = -1.25, 0.9
    rig = calibrated(
        tmp_path,
        lab,
        [lab.shake(0.5, 30, 20)],
        (1.0, 25.0),
        sample_rate=lab.rate,
        structure={"kind": "chain", "masses": masses, "springs": [2e4] * 3},
        force=[{"name": "f", "at": 2, "measured": "cell0"}],
        sensor=[
            {"name": "s0", "kind": ACC, "at": 1, "unit": "m/s^2"},
            {"name": "s1", "kind": "displacement", "at": 3, "unit": "m"},
        ],
    )
    np.testing.assert_allclose(rig.structure.springs, springs, rtol=0.005)
    np.testing.assert_allclose([sensor.scale for sensor in rig.sensors], 1 / lab.gains, rtol=0.005)
    assert rig.structure.damping.ratio == pytest.approx(0.02, rel=0.02)
    assert force_error(rig, lab, lab.shake(1, 20, 10), (1, 25)) < 2


def test_a_steady_load_in_the_test_is_not_taken_for_an_offset(tmp_path):
    lab = Lab(MODES[:3], ["displacement"], shapes=np.ones((3, 2)))
    table = lab.shake(0, 900, 2) + 10 * np.array([1, lab.response([0.0]).real.item()])
    rig = calibrated(tmp_path, lab, [table], (0.0, 300.0))
    assert abs(rig.sensors[0].offset) < 0.02 * table[:, 1].mean()


def test_a_nonlinear_rig_is_not_updated_from_a_poor_linear_fit(tmp_path):
    lab = Lab([5.0], ["displacement"], rate=200.0, shapes=[[1.0, 1.0]])
    table = lab.shake(0.5, 20, 10)
    table[:, 0] += 1e2 * table[:, 1] ** 3 / table[:, 1].std() ** 2
    with pytest.raises(InputError, match="only the linear part"):
        calibrated(
            tmp_path,
            lab,
            [table],
            (1.0, 15.0),
            sample_rate=lab.rate,
            structure={"kind": "chain", "masses": [1.0], "springs": [1e3], "cubic_springs": [1e6]},
            force=[{"name": "f", "at": 1, "measured": "cell0"}],
            sensor=[{"name": "s0", "kind": "displacement", "at": 1, "unit": "m"}],
        )


def test_imported_modes_are_updated_through_their_scales(tmp_path):
    lab = Lab(MODES[:4], [ACC, "velocity"], damping=0.015)
    table = np.column_stack([1.2 * np.array(MODES[:4]), [0.005] * 4, lab.shapes])
    np.savetxt(tmp_path / "modes.csv", table, delimiter=",", header="frequency,damping,a,b,hit", comments="")
    rig = calibrated(
        tmp_path,
        lab,
        [lab.hit(seconds=1)],
        sample_rate=lab.rate,
        structure={"kind": "modes", "file": "modes.csv"},
        force=[{"name": "f", "at": "hit", "measured": "cell0"}],
        sensor=[
            {"name": "s0", "kind": ACC, "at": "a", "unit": "m/s^2"},
            {"name": "s1", "kind": "velocity", "at": "b", "unit": "m/s"},
        ],
    )
    assert rig.structure.stiffness_scale == pytest.approx(1 / 1.2**2, rel=0.002)
    assert rig.structure.damping_scale == pytest.approx(3 / 1.2, rel=0.02)


def test_calibrating_again_keeps_comments_and_takes_a_new_sensor(tmp_path, capsys):
    lab = Lab(MODES[:4], [ACC, ACC], rate=12_800.0)
    record = lab.save(tmp_path / "hit.csv", lab.hit(seconds=1, before=400))
    sensor = '\n# number {0}\n[[sensor]]\nname = "s{0}"\nkind = "acceleration"\nunit = "m/s^2"\n'
    rig = tmp_path / "rig.toml"
    rig.write_text(
        'structure = { kind = "measured" }\n[[force]]\nname = "f"\nmeasured = "cell0"\n' + sensor.format(0)
    )
    calibrate(rig, [record], rig, BAND)
    assert load_rig(rig).sample_rate == 2560 and "on the fitted data" in capsys.readouterr().out
    rig.write_text(rig.read_text() + sensor.format(1))
    with pytest.raises(InputError, match="'s1' is not in the measured model"):
        load_rig(rig)
    calibrate(rig, [record], rig, BAND, sample_rate=3200.0)
    assert load_rig(rig).sample_rate == 3200 and response_error(load_rig(rig), lab) < 0.01
    assert "# number 0" in rig.read_text() and "# number 1" in rig.read_text()


def test_a_poor_test_is_warned_of(tmp_path, caplog):
    lab = Lab(MODES, [ACC, ACC, ACC])
    table = lab.hit(seconds=1, width=0.012, bounce=0.03)
    table[:, 2] = np.clip(table[:, 2], -0.6 * table[:, 2].max(), 0.6 * table[:, 2].max())
    table[:, 3] += 3 * table[:, 3].std() * lab.random.standard_normal(len(table))
    calibrated(tmp_path, lab, [table])
    for warning in ("'s1' looks clipped", "a double hit, 3", "did not excite", "'s2' has poor coherence"):
        assert warning in caplog.text
    assert "'s0' looks clipped" not in caplog.text


def test_a_disturbed_record_is_named_and_set_aside(tmp_path, caplog):
    lab = Lab(MODES, [ACC, ACC])
    tables = [lab.shake(5, 900, 1) for _ in range(4)]
    knock = lab.hit(seconds=0.25)[:, 1:]
    tables[1][2000 : 2000 + len(knock), 1:] += knock * tables[1][:, 1:].std() / knock.std()
    rig = calibrated(tmp_path, lab, tables)
    assert caplog.text.count("is disturbed") == 1 and "test1.csv is disturbed" in caplog.text
    assert response_error(rig, lab) < 0.01


def test_records_without_times_keep_the_rigs_rate(tmp_path):
    lab = Lab(MODES[:3], [ACC])
    np.savetxt(tmp_path / "hit.csv", lab.hit(seconds=1), delimiter=",", header="cell0,s0", comments="")
    arguments = [tmp_path / "hit.csv"], tmp_path / "new.toml", (20.0, 200.0)
    with pytest.raises(InputError, match="gives no times"):
        calibrate(lab.rig(tmp_path / "rig.toml"), *arguments)
    calibrate(lab.rig(tmp_path / "rig.toml", sample_rate=lab.rate), *arguments)
    assert load_rig(tmp_path / "new.toml").sample_rate == lab.rate


def unrelated(lab):
    table = lab.shake(5, 900, 1)
    table[:, 0] = lab.shake(5, 900, 1)[:, 0]
    return table


@pytest.mark.parametrize(
    ("forces", "record", "band", "cause"),
    [
        (1, Lab.hit, (500.0, 20.0), "is empty"),
        (1, Lab.hit, (20.0, 3000.0), "below 2048 Hz"),
        (1, Lab.hit, (20.0, 21.0), "too short to resolve"),
        (1, lambda lab: lab.hit()[:200], BAND, "only 200 samples"),
        (1, lambda lab: lab.hit() * [0, 1, 1], BAND, "force never changes"),
        (1, lambda lab: lab.hit() * [1, 1, 0], BAND, "'s1' never changes"),
        (1, lambda lab: lab.shake(700, 900), BAND, "excited almost none"),
        (1, unrelated, BAND, "do not follow the measured force"),
        (2, lambda lab: lab.shake(5, 900, mixing=[[1, 2], [0, 0]]), BAND, "moved together"),
        (2, Lab.hit, BAND, "'f1' was not applied"),
    ],
)
def test_a_useless_test_is_refused_and_nothing_is_lost(tmp_path, forces, record, band, cause):
    lab = Lab(MODES, [ACC, ACC], forces)
    (tmp_path / "new.toml").write_text("precious")
    with pytest.raises(InputError, match=cause):
        calibrated(tmp_path, lab, [record(lab)], band)
    assert (tmp_path / "new.toml").read_text() == "precious" and len(list(tmp_path.iterdir())) == 3


def test_one_sensor_for_several_forces_is_refused(tmp_path):
    lab = Lab(MODES, [ACC], 3)
    with pytest.raises(InputError, match="cannot tell 3 forces apart"):
        calibrated(tmp_path, lab, [lab.hit()])


def test_a_missing_load_cell_is_one_message(tmp_path):
    lab = Lab(MODES, [ACC])
    rig = lab.rig(tmp_path / "rig.toml", force=[{"name": "f", "measured": "hammer"}])
    record = lab.save(tmp_path / "hit.csv", lab.hit())
    message = refusal("calibrate", rig, record, "--band", *BAND, "-o", tmp_path / "new.toml")
    assert "no measured force 'hammer'" in message and "cell0" in message


@needs_data
@pytest.mark.parametrize(("name", "tested"), [("hammer", "hit4"), ("plate", "sweep4")])
def test_public_measurements(name, tested):
    series = next(series for series in real_data.SERIES if series.name == name)
    records = records_of(DATA, name)
    fitted = [record for key, record in records.items() if key != tested]
    error, inside, flagged = real_data.scores(
        series, edgeforce.calibrate(series.rig(), fitted, series.band), records[tested]
    )
    assert error <= 1.1 * real_data.offline_error(series, fitted, records[tested])
    assert inside >= 80 and flagged <= 10
