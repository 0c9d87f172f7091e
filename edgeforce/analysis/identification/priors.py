"""How far a nominal model is expected to be from the real structure, before any data are seen.

The priors of the physical changes are in `changes`.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from edgeforce.analysis.identification.nodes import ON_NODE
from edgeforce.analysis.identification.response import Response
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured
from edgeforce.structures.assembly import DERIVATIVE_ORDER

# Prior standard deviations: of a factor's logarithm, or for shapes of the factor itself.
FREQUENCY_STD = 0.05  # on all frequencies: a modulus or a section that is 10 % off is common
DAMPING_STD = 0.5  # on all damping ratios, and again on each: handbook values are good to a factor of two
_GAIN_STD = 0.012  # a calibration sheet gives 1 %, and the mounting adds a little
_LOAD_CELL_GAIN_STD = 0.003  # a known load is the reference, and is calibrated as one
SCALE_STD = 0.1  # on mass and stiffness together: fittings and added mass are often left out of a model
SHARED_STRAIN_STD = 0.005  # shared by all strains: the distance from the neutral axis
_MODE_FREQUENCY_STD = 0.012  # a careful finite-element model matches single modes to about this
_SHAPE_STD = 0.02  # of the mode's rms, for the second mode; higher ones are worse
_RESIDUAL_STD = 0.003  # of the largest static response of that kind
_EXPLAINED = 0.4  # a factor on the last three, where the physical changes already describe most of the error


def entry_stds(
    response: Response, modes: np.ndarray, units: Array, typical: Array, has_parts: bool, seconds: float
) -> dict[str, Array]:
    """The prior standard deviations of the entries that move alone, by group.

    `units` and `typical` are `(outputs and then forces, modes)`: the size of what an entry of 1 adds to each shape, and
    the shape's size away from its nodes. `has_parts` is whether physical changes cover the structure's own stiffness.
    `seconds` is the length of a segment.
    """
    rig = response.rig
    kinds = np.array([output.kind for output in rig.outputs])
    narrowing = _EXPLAINED if has_parts else 1.0
    # A model is best in its lowest modes.
    order = np.minimum(np.cumsum(response.is_elastic)[modes] / 2, 2.0)
    shapes = narrowing * _SHAPE_STD * order * _widening(units, typical)[: len(kinds)]
    loading = units[len(kinds) :].T
    is_located = np.array([force.is_located for force in rig.forces])
    participation = (
        narrowing * _SHAPE_STD / 2 * order[:, None] * _widening(loading, loading.max(axis=1, keepdims=True))
    )

    # Only an output that shows a static response, under a force of known position, has a residual.
    low = np.array([response.omega[response.is_elastic].min(initial=1.0) / 10])
    steady = response.at(low, response.unchanged(), virtuals=True)
    static = np.abs(steady.transfer[0, :, : len(rig.forces)])
    is_static = np.array([DERIVATIVE_ORDER[kind] == 0 for kind in kinds])[:, None]
    has_residual = (
        is_static & is_located & (not isinstance(rig.structure, Measured)) & response.is_elastic.all()
    )
    residuals = narrowing * _RESIDUAL_STD * _largest_of_kind(static, kinds) * has_residual

    # A segment resolves a mode's damping only if the mode decays within it.
    decay = (response.ratio * response.omega * seconds)[modes] ** 2
    resolved = decay / (decay + 1) + 1e-6
    gains = np.full(len(kinds), _GAIN_STD)
    sensors = slice(len(rig.sensors))
    cells = [at for at, sensor in enumerate(rig.sensors) if sensor.reads_load]
    gains[cells], residuals[cells] = _LOAD_CELL_GAIN_STD, 0.0
    return {
        "frequency": np.array([FREQUENCY_STD]),
        "damping": np.array([DAMPING_STD * resolved.max(initial=1e-6)]),
        "mode_frequencies": np.full(len(modes), narrowing * _MODE_FREQUENCY_STD),
        "mode_damping": DAMPING_STD * resolved,
        "participation": participation * is_located,
        "gains": gains[sensors],
        "shapes": shapes[sensors],
        "residuals": residuals[sensors],
        "virtual gains": 0 * gains[len(rig.sensors) :],
        "virtual shapes": shapes[len(rig.sensors) :],
        "virtual residuals": residuals[len(rig.sensors) :],
    }


def typical_sizes(response: Response, sizes: Array) -> Array:
    """`(outputs and then forces, modes)`: the rms of each mode's shape, for each kind of channel.

    `sizes` are the shapes' magnitudes at the channels. All channels of a kind may lie near a node, so each mode is
    averaged with its neighbours, with which errors mix it. Strains go roughly with the modes' frequencies.
    """
    rig = response.rig
    kinds = np.array(
        [*(output.kind for output in rig.outputs), *(f"{force.kind} load" for force in rig.forces)]
    )
    growth = response.omega ** np.isin(kinds, ("strain", "stress"))[:, None]
    largest = _largest_of_kind(sizes / growth, kinds)
    return np.asarray(np.sqrt(uniform_filter1d(largest**2 / 2, 3, axis=1).clip(0)) * growth)


def _largest_of_kind(sizes: Array, kinds: np.ndarray) -> Array:
    return np.array([sizes[kinds == kind].max(axis=0) for kind in kinds])


def _widening(sizes: Array, typical: Array) -> Array:
    """Near a node, a shape is as uncertain as if it had the mode's typical size."""
    return np.minimum(np.maximum(1.0, typical / (sizes + 1e-300)), 1 / ON_NODE)
