"""Units at the edges of the product, and their factors to SI."""

import math
import unicodedata
from dataclasses import dataclass

STANDARD_GRAVITY = 9.80665


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: str
    to_si: float


_SPELLINGS: dict[Unit, tuple[str, ...]] = {
    Unit("m/s^2", "acceleration", 1.0): ("m/s/s", "ms-2", "m/sec2", "mps2", "meterspersecondsquared"),
    Unit("mm/s^2", "acceleration", 1e-3): ("mm/s/s",),
    Unit("cm/s^2", "acceleration", 1e-2): ("cm/s/s", "cm/sec2", "cm/sec/sec", "gal"),
    Unit("in/s^2", "acceleration", 0.0254): (),
    Unit("g", "acceleration", STANDARD_GRAVITY): ("gn", "g's", "gs"),
    Unit("mg", "acceleration", STANDARD_GRAVITY * 1e-3): (),
    Unit("m/s", "velocity", 1.0): ("ms-1", "m/sec"),
    Unit("mm/s", "velocity", 1e-3): ("mm/sec",),
    Unit("cm/s", "velocity", 1e-2): ("cm/sec",),
    Unit("um/s", "velocity", 1e-6): (),
    Unit("in/s", "velocity", 0.0254): ("ips",),
    Unit("m", "displacement", 1.0): ("metre", "metres", "meter", "meters"),
    Unit("cm", "displacement", 1e-2): (),
    Unit("mm", "displacement", 1e-3): ("millimetre", "millimetres", "millimeter", "millimeters"),
    Unit("um", "displacement", 1e-6): ("micron", "microns", "micrometre", "micrometer"),
    Unit("in", "displacement", 0.0254): ("inch", "inches"),
    Unit("strain", "strain", 1.0): ("m/m", "mm/mm", "in/in", "ε"),
    Unit("millistrain", "strain", 1e-3): ("mm/m", "mε"),
    Unit("microstrain", "strain", 1e-6): ("microstrains", "ustrain", "ue", "uε", "ueps", "um/m", "ustr"),
    Unit("N", "force", 1.0): ("newton", "newtons"),
    Unit("kN", "force", 1e3): (),
    Unit("lbf", "force", 4.4482216152605): ("lb", "lbs", "pounds"),
    Unit("kgf", "force", STANDARD_GRAVITY): (),
    Unit("N m", "moment", 1.0): ("N.m", "N-m", "newton metre"),
    Unit("kN m", "moment", 1e3): ("kN.m", "kN-m"),
    Unit("N mm", "moment", 1e-3): ("N.mm", "N-mm"),
    Unit("lbf ft", "moment", 1.3558179483314004): ("lbf-ft", "lb-ft", "ft-lbf", "ft-lb", "ft lbf", "ft lb"),
    Unit("lbf in", "moment", 0.1129848290276167): ("lbf-in", "lb-in", "in-lbf", "in-lb", "in lbf", "in lb"),
    Unit("rad", "angle", 1.0): ("radian", "radians"),
    Unit("mrad", "angle", 1e-3): (),
    Unit("urad", "angle", 1e-6): (),
    Unit("deg", "angle", math.pi / 180): ("°", "degree", "degrees"),
    Unit("rad/s", "speed", 1.0): ("rad/sec",),
    Unit("rpm", "speed", math.pi / 30): ("1/min", "min-1", "r/min", "rev/min"),
    Unit("rev/s", "speed", 2 * math.pi): ("rps",),
    Unit("deg/s", "speed", math.pi / 180): ("°/s", "deg/sec"),
    Unit("rad/s^2", "angular acceleration", 1.0): ("rad/s/s",),
    Unit("deg/s^2", "angular acceleration", math.pi / 180): ("°/s2", "deg/s/s"),
    Unit("Pa", "stress", 1.0): ("N/m^2",),
    Unit("kPa", "stress", 1e3): (),
    Unit("MPa", "stress", 1e6): ("N/mm^2",),
    Unit("bar", "stress", 1e5): (),
    Unit("mbar", "stress", 1e2): ("hPa",),
    Unit("psi", "stress", 6894.757293168): (),
    Unit("ksi", "stress", 6894757.293168): (),
    Unit("V", "voltage", 1.0): ("volt", "volts"),
    Unit("mV", "voltage", 1e-3): ("millivolts",),
}
_NOUNS = {"stress": "stress or pressure", "moment": "moment or torque", "speed": "speed of rotation"}


def _plain(text: str) -> str:
    """Fold case, superscripts, micro signs and punctuation, so that one spelling stands for many."""
    folded = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").replace("−", "-")
    if folded.startswith("micro-"):
        folded = folded.replace("-", "", 1)
    return "".join(character for character in folded if character not in " ^*·_")


_BY_SPELLING = {_plain(text): unit for unit, others in _SPELLINGS.items() for text in (unit.name, *others)}


def find_unit(text: str) -> Unit | None:
    """The unit that `text` spells, or None."""
    return None if text.strip() == "nm" else _BY_SPELLING.get(_plain(text))  # a wavelength, not N m


def unit_of(text: str, quantity: str) -> Unit:
    """The unit that `text` spells; `ValueError` unless it measures `quantity`."""
    unit = find_unit(text)
    if unit is None or unit.quantity != quantity:
        names = ", ".join(known.name for known in _SPELLINGS if known.quantity == quantity)
        noun = _NOUNS.get(quantity, quantity)
        raise ValueError(f"unit = {text!r} is not a unit of {noun}; use one of: {names}")
    return unit


def units_of(quantity: str) -> list[Unit]:
    return [unit for unit in _SPELLINGS if unit.quantity == quantity]
