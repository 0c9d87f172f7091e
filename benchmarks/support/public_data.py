"""Other people's measurements, from a folder with clones of their repositories, or with tables made from those.

docs/explanation/accuracy-calibration.md says who measured them. Each record is a dict of columns, with `time`.
"""

import h5py
import numpy as np
import scipy.io
import scipy.stats


def _timed(rate, columns):
    return {"time": np.arange(len(next(iter(columns.values())))) / rate} | columns


def _table(path):
    times, force, acc = np.loadtxt(path, delimiter=",", skiprows=1).T
    return _timed(round((len(times) - 1) / times[-1]), {"force": force, "acc": acc})


def _hit(path):
    """The file names no channel. Time rises steadily, and a hammer's force is peakier than any response."""
    table = np.load(path).squeeze()
    signals = [
        row for row in (table if len(table) < table.shape[1] else table.T) if not np.all(np.diff(row) > 0)
    ]
    force, acc = sorted(signals, key=scipy.stats.kurtosis, reverse=True)[:2]
    return _timed(25600, {"force": force, "acc": acc})


def _sweep(path):
    with h5py.File(path) as file:
        force, acc = file["InputTask/data"][:, :2].T
        return _timed(float(file["InputTask/sample_rate"][()]), {"force": force, "acc": acc})


def _archive(path):
    with np.load(path) as archive:
        records = {}
        for key in set(archive.files) - {"rate"}:
            record, channel = key.split("/")
            records.setdefault(record, {})[channel] = archive[key].astype(float)
        return {name: _timed(float(archive["rate"]), records[name]) for name in sorted(records)}


def records_of(folder, series):
    """By name; empty if the folder lacks them."""
    if (path := folder / series / "records.npz").exists():
        return _archive(path)
    if series == "frame" and (path := folder / "cued-icw" / "f-floor0.mat").exists():
        found = scipy.io.loadmat(path, squeeze_me=True)
        return {
            "floor1": _timed(
                round(1 / np.diff(found["t"]).mean()), {"force": found["data_ch1"], "acc": found["data_ch2"]}
            )
        }
    if series == "hammer" and (paths := sorted(folder.glob("pyFRF/data/measurements_[1-4].npy"))):
        return {f"hit{number}": _hit(path) for number, path in enumerate(paths, 1)}
    if series == "plate" and (
        paths := sorted(folder.glob("mssp-image-tutorial/data/**/measured_signals/view_0*.hdf5"))
    ):
        paths = [path for path in paths if "random" not in path.parent.parent.name]
        return {f"sweep{number}": _sweep(path) for number, path in enumerate(paths, 1)}
    return {path.stem: _table(path) for path in sorted(folder.glob(f"{series}/*.csv"))}
