"""What the guard remembers from one sample to the next.

A guard is one flat array, so that it is cheap to pass to a kernel, to save and to restore. Its parts are, in order:

    Controls        set by the fault detector, from outside the kernel
    State           running means, and what passes between the kernel and `Estimator`
    Settings        fixed for a rig, or for one set of gains
    Channel         one for each force, and then one for each virtual channel
    directions      (sensors, sensors), from `set_load_directions`
    error filters   see `error_filters`
    status ring     the flags of the `delay + 1` rows that the look-ahead still holds back

NIS is the normalised innovation squared, `e' S^-1 e`. The "usual NIS" is its mean for each sensor on healthy data:
1 for an exact model, and otherwise what `tune` or `calibrate` measured.
"""

from edgeforce.numerics.fields import Fields, length_of, viewer

NUDGE = 1e-30
"""Added to each running mean. Without input it would decay into subnormal numbers, which are slow."""
RECENT_WEIGHT = 1 / 32
"""Of the newest sample in a "recent" mean: short enough to follow one hit, and long enough to average the noise."""
UNEXPLAINED_WHEN_HEALTHY = 0.5
"""The misfit test allows for a model error as large as the noise, so noise alone uses half of the allowance."""

# Why a kernel has stopped early.
NO_EVENT = 0
SUSPECT = 1  # the next sample is beyond the innovation gate, and has not been taken
DIVERGED = 2  # the last row shows that the filter has diverged
FAULT_CHECK = 3  # the innovations have grown since the fault detector last looked

# How the innovation gate treats the next sample.
GATE_NORMAL = 0
GATE_OPEN = 1  # take it, however large its innovation is
GATE_SHUT = 2  # stop before it, so that its innovation can be read


class Controls(Fields):
    """These are kept when the filter is restarted, or put back to a saved state."""

    lasting_flags: int
    """`Status` flags for every row."""
    fault_check_above: float
    """The kernel stops with FAULT_CHECK when `State.sustained_nis` exceeds this."""
    frequency_error: float
    """The relative error of the forces that comes from wrong natural frequencies."""
    gain_error: float
    """The relative error of every channel that comes from a gauge whose gain has changed."""


class State(Fields):
    """A "recent" mean spans some 64 samples. A "sustained" one spans about a second, and at least 400 samples."""

    event: int
    gate_mode: int
    extra_flags: int
    """`Status` flags for the next sample alone."""
    ring_head: int
    """Where in the status ring the next sample's flags go."""
    age: int
    """Samples since the estimator was reset."""
    is_misfit: int
    recent_nis: float
    """The NIS for each sensor, divided by the usual NIS."""
    sustained_nis: float
    recent_unexplained: float
    """The part of the NIS that no load can explain, divided by what `misfit.judge_fit` allows."""
    sustained_unexplained: float
    explained: float
    """The part of the newest sample's NIS that some load explains."""
    recent_explained: float
    """For each direction of the load."""
    newest_load: float
    """The largest force at the newest sample, divided by its prior rms. A row is older, by the look-ahead."""
    mean_square_load: float
    """The sustained mean square of the largest force, divided by its prior variance."""
    peak_load: float
    """The same, judged from the latest peak; at least 1."""


class Settings(Fields):
    gate: float
    """`outlier_gate`, in standard deviations."""
    sustained_weight: float
    """Of the newest sample in a sustained mean."""
    usual_nis: float
    per_usual_nis: float
    hours_per_sample: float
    per_squared_crest: float
    """The mean square of a load, divided by the square of its peak."""
    leak: float
    """The share of the explained NIS that a load also leaves in each of the other directions."""
    directions: int
    """How many directions of the innovation a load can explain."""
    dummies: int
    """Dummy displacement sensors. They have no noise, and so no degrees of freedom."""
    learns_load: int
    """The method adapts its force prior, so its NIS already allows for a large load."""
    has_plain_band: int
    """The error band is the filter's standard deviation, for as long as the innovations are as usual."""
    forces: int
    channels: int
    """Forces and virtual channels."""
    std_column: int
    """In a result's table: the first standard deviation."""
    nis_column: int
    """The status follows it."""
    directions_at: int
    """This and the next two are offsets into the guard."""
    filters_at: int
    ring_at: int


class Channel(Fields):
    """A force or a virtual channel. Values are in the channel's unit, and variances in its square."""

    per_rms: float
    """1 divided by a force's prior rms."""
    std_factor: float
    """`band` in `[fit]`: it multiplies the filter's standard deviation."""
    relative_variance: float
    """The model's error, divided by the channel's mean square."""
    scale_variance: float
    """Of the channel's overall scale, relative."""
    drift_variance: float
    """What an hour of the sensors' drift adds."""
    filter_variance: float
    """What the filter computed when the rig was fitted. `quiet_variance` and the error filters replace it."""
    quiet_variance: float
    """The error with no load."""
    is_impact: int
    between_hits: float
    """The share of an impact force's estimate that is kept between hits."""
    slow_weight: float
    """Of the newest sample in `slow_part`; 0 where a redundant gauge can confirm a steady load."""
    slow_part: float
    """A force's mean over some periods of its bandwidth, divided by its prior rms."""
    mean_square: float
    """Sustained."""
    filtered_variance: float
    """The error filters' sum for the row in hand."""
    contact_probability: float
    duty: float
    """The share of the time for which an impact force is clearly not zero."""


STATE_AT = length_of(Controls)
_SETTINGS_AT = STATE_AT + length_of(State)
CHANNELS_AT = _SETTINGS_AT + length_of(Settings)

controls_of = viewer(Controls)
state_of = viewer(State, STATE_AT)
settings_of = viewer(Settings, _SETTINGS_AT)
channel_of = viewer(Channel, CHANNELS_AT, stride=length_of(Channel))
