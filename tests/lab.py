"""Hammer and shaker tests of a made-up structure, computed from its frequency response in plain NumPy."""

import numpy as np
import tomlkit

UNITS = {"acceleration": "m/s^2", "velocity": "m/s", "displacement": "m", "strain": "strain"}
_DERIVATIVE = {"acceleration": 2, "velocity": 1}


class Lab:
    """Modes with these frequencies and `shapes` (modes, sensors then forces), behind an anti-alias filter."""

    def __init__(self, frequencies, kinds, forces=1, rate=4096.0, damping=0.01, shapes=None, seed=0):
        self.random = np.random.default_rng(seed)
        self.omega, self.damping = 2 * np.pi * np.array(frequencies, float), damping
        self.kinds, self.forces, self.rate = kinds, forces, rate
        size = (len(self.omega), len(kinds) + forces)
        if shapes is None:
            shapes = self.random.uniform(0.3, 1, size) * self.random.choice([-1, 1], size)
        self.shapes = np.array(shapes)
        self.delays, self.gains, self.offsets = (
            np.zeros(len(kinds)),
            np.ones(len(kinds)),
            np.zeros(len(kinds)),
        )
        self.noise = 0.002
        self._sizes = None

    def response(self, frequency):
        """(frequencies, sensors, forces), SI."""
        s = 2j * np.pi * np.asarray(frequency)[:, None]
        terms = 1 / (s**2 + 2 * self.damping * self.omega * s + self.omega**2)
        outputs, inputs = np.hsplit(self.shapes, [len(self.kinds)])
        chain = s ** np.array([_DERIVATIVE.get(kind, 0) for kind in self.kinds]) * np.exp(-s * self.delays)
        return np.einsum("km,ms,mi,ks->ksi", terms, outputs, inputs, chain * self.gains)

    def record(self, load, skip=0):
        """Forces then sensors, for `load` (samples, forces). Offsets and noise are shares of the first signal."""
        length = 8 * len(load)
        frequency = np.fft.rfftfreq(length, 1 / self.rate)
        spectrum = np.fft.rfft(load, length, axis=0) / (1 + (frequency[:, None] / (0.42 * self.rate)) ** 40)
        responses = np.einsum("ksi,ki->ks", self.response(frequency), spectrum)
        table = np.fft.irfft(np.hstack([spectrum, responses]), axis=0)[skip : len(load)]
        if self._sizes is None:
            self._sizes = np.append(
                [table[:, : self.forces].std()] * self.forces, table[:, self.forces :].std(0)
            )
        noise = self.noise * self.random.standard_normal(table.shape)
        return table + self._sizes * (noise + np.append(np.zeros(self.forces), self.offsets))

    def hit(self, force=0, seconds=2.0, width=0.002, before=100, bounce=None):
        time = (np.arange(int(seconds * self.rate)) - before) / self.rate
        load = np.zeros((len(time), self.forces))
        for start, peak in [(0, 1.0)] + ([(bounce, 0.4)] if bounce else []):
            load[:, force] += peak * np.sin(np.pi * np.clip((time - start) / width, 0, 1)) ** 2
        return self.record(load * self.random.uniform(60, 120))

    def shake(self, low, high, seconds=4.0, mixing=None):
        """Random forces on a structure that is moving already."""
        count = int(1.25 * seconds * self.rate)
        frequency = np.fft.rfftfreq(count, 1 / self.rate)[:, None]
        white = np.fft.rfft(self.random.standard_normal((count, self.forces)), axis=0)
        load = np.fft.irfft(white * ((frequency >= low) & (frequency <= high)), count, axis=0)
        return self.record(3 * (load if mixing is None else load @ mixing) / load.std(), skip=count // 5)

    def save(self, path, table):
        names = [f"cell{n}" for n in range(self.forces)] + [f"s{n}" for n in range(len(self.kinds))]
        rows = np.column_stack([np.arange(len(table)) / self.rate, table])
        np.savetxt(path, rows, "%.9g", ",", header=",".join(["time", *names]), comments="")
        return path

    def rig(self, path, **tables):
        """The least that a user must write."""
        document = {
            "structure": {"kind": "measured"},
            "force": [{"name": f"f{n}", "measured": f"cell{n}"} for n in range(self.forces)],
            "sensor": [{"name": f"s{n}", "kind": k, "unit": UNITS[k]} for n, k in enumerate(self.kinds)],
        }
        path.write_text(tomlkit.dumps(document | tables))
        return path
