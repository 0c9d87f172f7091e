"""Rounding for figures that people read. It imports nothing, so that commands may load it at once."""


def significant(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")
