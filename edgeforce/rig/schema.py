"""The whole rig, and the checks that span its tables."""

from collections import Counter
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from edgeforce.errors import suggest
from edgeforce.rig.beam import COARSE_ELEMENTS, Beam
from edgeforce.rig.channels import Force, LoadCell, Sensor, Virtual
from edgeforce.rig.devices import Source, SourceBase
from edgeforce.rig.fitted import TRACKING_COLUMN, FittedTables
from edgeforce.rig.frame import Frame
from edgeforce.rig.imported import Matrices, Measured, Modes
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.methods import HARMONIC_COLUMNS, EstimatorSettings, HarmonicsSettings
from edgeforce.rig.monitoring import MonitoringTables
from edgeforce.rig.operation import LogSettings, RealtimeSettings, SerialSettings
from edgeforce.rig.parameters import Parameter, check_parameters
from edgeforce.rig.placing import check_places
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.simulation import Simulation
from edgeforce.rig.structures import Chain, Truss
from edgeforce.rig.thermometers import ThermometerTables
from edgeforce.rig.weighing import WeighingTables

RIG_FORMAT = 1
MAX_DELAY_SAMPLES = 8192
"""The longest look-ahead. The smoother's memory and its time for each sample grow in proportion."""
_RATE_TO_CHOOSE = 999.999999
"""Hz. No instrument has this rate, so it marks a `sample_rate` that was not given."""
Structure = Annotated[
    Chain | Beam | Frame | Shaft | Truss | Matrices | Modes | Measured, Field(discriminator="kind")
]


class Rig(FittedTables, MonitoringTables, ThermometerTables, WeighingTables):
    """One installation: the structure, the loads to estimate, the sensors and the settings.

    Get a rig from `load_rig`, `tune` or `calibrate`. A rig is read-only. Each table and key of the rig file is an
    attribute, as docs/reference/rig-keys.md lists them. A repeated table is a list, in the order of the file.

    Attributes
    ----------
    sample_rate : float
        The rate at which the estimator runs, in Hz.
    structure : object
        The `[structure]` table. Its `kind` says which other attributes it has.
    forces, sensors, virtuals, parameters, sources, load_cells, thermometers, events, fatigue : list
        The tables `[[force]]`, `[[sensor]]`, `[[virtual]]` and so on. Each has a `name`.
    estimator : object
        The `[estimator]` table, with its defaults filled in.

    Examples
    --------
    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> [(force.name, force.unit) for force in rig.forces]
    [('tip', 'N')]
    >>> rig.estimator.method
    'akf'
    """

    format: int = RIG_FORMAT
    """The version of the rig file's format. This release reads format 1."""
    sample_rate: Annotated[float, Field(ge=0.1, le=1e6)]
    """The rate at which the estimator runs, in Hz. Data at another rate are filtered against aliasing and
    resampled. Use about ten times the force's bandwidth, and five times the highest mode that the force
    excites. A measured structure may leave it out until `calibrate` has chosen it."""
    structure: Structure
    """The model of the structure."""
    forces: Annotated[list[Force], Field(alias="force", min_length=1, max_length=64)]
    """The loads to estimate."""
    sensors: Annotated[list[Sensor], Field(alias="sensor", min_length=1, max_length=256)]
    """The responses that are measured."""
    virtuals: list[Virtual] = Field(default=[], alias="virtual", max_length=256)
    """Responses to compute at places that have no sensor."""
    parameters: list[Parameter] = Field(default=[], alias="parameter", max_length=64)
    """A stiffness, damping or mass to estimate together with the forces."""
    load_cells: list[LoadCell] = Field(default=[], alias="load_cell")
    """Live channels that measure a force directly."""
    estimator: EstimatorSettings = Field(default_factory=EstimatorSettings)
    """The method and its settings."""
    harmonics: HarmonicsSettings | None = None
    """Follows the strongest sinusoid in each force."""
    sources: list[Source] = Field(default=[], alias="source", max_length=16)
    """The instruments that deliver the data. `edgeforce run` needs at least one."""
    simulation: Simulation = Field(default_factory=Simulation)
    """The true loads and structure behind a simulated source or an emulator."""
    log: LogSettings = Field(default_factory=LogSettings)
    """Where a live run stores its results, and how much it stores."""
    serial: SerialSettings | None = None
    """Sends the results over a serial port."""
    realtime: RealtimeSettings = Field(default_factory=RealtimeSettings)
    """The timing of a live run."""

    @property
    def gives_rate(self) -> bool:
        """False for a measured structure whose rate `calibrate` is yet to choose."""
        return self.sample_rate != _RATE_TO_CHOOSE

    @property
    def outputs(self) -> list[Sensor | Virtual]:
        """The responses of a model, in its order."""
        return [*self.sensors, *self.virtuals]

    @property
    def estimated(self) -> list[Force | Virtual]:
        """The results of an estimator, in its order."""
        return [*self.forces, *self.virtuals]

    @property
    def compared(self) -> list[Force | Virtual]:
        """The channels whose measurements follow the sensors in a block of inputs."""
        return [*self.forces, *(virtual for virtual in self.virtuals if virtual.measured)]

    @property
    def known_loads(self) -> list[int]:
        """The known forces, by their places in `forces`, whose readings are not among the sensors."""
        read = [sensor.name for sensor in self.sensors if sensor.reads_load]
        return [at for at, force in enumerate(self.forces) if force.known and force.measured not in read]

    @property
    def delay_samples(self) -> int:
        return round(self.estimator.delay * self.sample_rate)

    @property
    def has_virtual_bands(self) -> bool:
        """Under an ambient load the virtual channels are the result, and each `NAME_std` follows its channel."""
        return any(force.is_ambient for force in self.forces)

    @property
    def weighs_vehicles(self) -> bool:
        return self.forces[0].kind == "moving"

    @property
    def thermometer_names(self) -> list[str]:
        """The temperatures that the sensors name, each once. In a block of inputs they are the last columns."""
        return list(dict.fromkeys(sensor.temperature for sensor in self.sensors if sensor.temperature))

    def source_of(self, wired: Sensor | LoadCell) -> SourceBase | None:
        """The source that delivers a sensor or load cell; None in a rig with no sources."""
        return next((source for source in self.sources if wired.source in (None, source.name)), None)

    def inputs_of(self, source: SourceBase) -> list[Sensor | LoadCell]:
        """A source's sensors, then its load cells."""
        inputs: list[Sensor | LoadCell] = [*self.sensors, *self.load_cells]
        return [wired for wired in inputs if self.source_of(wired) is source]

    def highpass_of(self, sensor: Sensor) -> float:
        """Corner of the sensor's AC coupling, Hz; 0 for DC."""
        if sensor.highpass is not None:
            return sensor.highpass
        source = self.source_of(sensor)
        return source.highpass(sensor) if source else 0.0

    def sees_steady_load(self, sensor: Sensor) -> bool:
        return KINDS[sensor.kind].sees_steady_load and not self.highpass_of(sensor)

    def sees_steady_speed(self, sensor: Sensor) -> bool:
        """Whether its mean may be the motion of a free structure, and not its own bias."""
        is_direct = KINDS[sensor.kind].order == 1 and not self.highpass_of(sensor)
        return is_direct and self.structure.may_move_freely

    @model_validator(mode="before")
    @classmethod
    def _a_force_on_a_shaft_is_a_torque(cls, document: Any) -> Any:
        structure = document.get("structure") if isinstance(document, dict) else None
        if not (isinstance(structure, dict) and structure.get("kind") == "shaft"):
            return document
        forces = document.get("force")
        if not isinstance(forces, list):
            return document

        def as_moment(force: Any) -> Any:
            is_plain = isinstance(force, dict) and force.get("kind", "point") == "point"
            return force | {"kind": "moment"} if is_plain else force

        return document | {"force": list(map(as_moment, forces))}

    @model_validator(mode="before")
    @classmethod
    def _calibrate_will_choose_the_rate(cls, document: Any) -> Any:
        uncalibrated = isinstance(document, dict) and document.get("structure") == {"kind": "measured"}
        return {"sample_rate": _RATE_TO_CHOOSE, **document} if uncalibrated else document

    @model_validator(mode="before")
    @classmethod
    def _parameters_number_a_coarse_mesh(cls, document: Any) -> Any:
        structure = document.get("structure") if isinstance(document, dict) else None
        if isinstance(structure, dict) and structure.get("kind") == "beam" and document.get("parameter"):
            return document | {"structure": {"elements": COARSE_ELEMENTS} | structure}
        return document

    @model_validator(mode="after")
    def _measured_model_fits(self) -> Self:
        if isinstance(self.structure, Measured):
            forces = [str(name) for force in self.forces for name in force.candidates or [force.name]]
            sensors = [sensor.name for sensor in self.sensors]
            self.structure.check_rig(self.sample_rate, forces, sensors, [each.name for each in self.virtuals])
        return self

    @model_validator(mode="after")
    def _places_exist(self) -> Self:
        if isinstance(self.structure, Beam):
            is_turned = any(channel.angle is not None for channel in (*self.forces, *self.outputs))
            self.structure.bend_in(2 if is_turned else 1)
        check_places(self.structure, self.forces, self.sensors, self.virtuals, self.simulation.load)
        return self

    @model_validator(mode="after")
    def _parameters_exist(self) -> Self:
        check_parameters(self.structure, self.parameters, self.simulation.change)
        return self

    @model_validator(mode="after")
    def _one_error_a_link(self) -> Self:
        errors, links = self.estimator.link_error, getattr(self.structure, "springs", ())
        if errors is not None and len(errors) != len(links):
            raise ValueError(
                f"[estimator]: link_error has {len(errors)} values, and the structure is "
                + (f"a chain of {len(links)} links; give one for each" if links else "not a chain; remove it")
            )
        return self

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        names = [force.name for force in self.forces] + [parameter.name for parameter in self.parameters]
        outputs = [name + ending for name in names for ending in ("", "_std")]
        if self.has_virtual_bands:
            outputs += [f"{virtual.name}_std" for virtual in self.virtuals]
        outputs += [
            force.name + end for force in self.forces if force.is_roving for end in ("_at", "_at_std")
        ]
        if self.tracking:
            outputs += [TRACKING_COLUMN, f"{TRACKING_COLUMN}_std"]
        if self.harmonics:
            outputs += [force.name + ending for force in self.forces for ending in HARMONIC_COLUMNS]
        groups = {
            "force, parameter or virtual channel": [*outputs, *(virtual.name for virtual in self.virtuals)],
            "sensor or load cell": [wired.name for wired in (*self.sensors, *self.load_cells)],
            "source": [source.name for source in self.sources],
        }
        for noun, names in groups.items():
            for name, count in Counter(names).items():
                if count > 1:
                    raise ValueError(f"more than one {noun} is called {name!r}; rename one")
        responses = [sensor for sensor in self.sensors if not sensor.reads_load]
        for force in self.forces:
            if force.known and sum(other.measured == force.measured for other in self.forces) > 1:
                raise ValueError(
                    f"[[force]] {force.name!r}: another force has measured = {force.measured!r} too; "
                    'give each its own channel, or join them as one of kind = "distributed"'
                )
            if any(force.measured in (sensor.name, sensor.column) for sensor in responses):
                raise ValueError(
                    f"[[force]] {force.name!r}: measured = {force.measured!r} is a sensor; name the load cell"
                )
        return self

    @model_validator(mode="after")
    def _temporary_sensors_are_distinct(self) -> Self:
        taken = [name for sensor in self.sensors for name in (sensor.name, sensor.column)]
        taken += [*self.thermometer_names, *(force.measured for force in self.forces if force.measured)]
        for virtual in self.virtuals:
            if virtual.measured in taken:
                raise ValueError(
                    f"[[virtual]] {virtual.name!r}: measured = {virtual.measured!r} is already another channel's "
                    "column; name the column of a temporary sensor, which has no [[sensor]] table"
                )
            taken += [virtual.measured] if virtual.measured else []
        return self

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        sources = [source.name for source in self.sources]
        for wired in (*self.sensors, *self.load_cells):
            if sources and wired.source is not None and wired.source not in sources:
                raise ValueError(
                    f"{wired.name!r}: no source is called {wired.source!r}; {suggest(wired.source, sources)}"
                )
            if wired.source is None and len(sources) > 1:
                raise ValueError(
                    f'{wired.name!r} does not say which source it is on; add source = "{sources[0]}"'
                )
        forces = [force.name for force in self.forces]
        for load in self.simulation.load:
            if load.force not in forces:
                raise ValueError(
                    f"[[simulation.load]]: no force is called {load.force!r}; {suggest(load.force, forces)}"
                )
            if load.frequency is None and load.shape not in ("impulse", "ramp"):
                raise ValueError(f"[[simulation.load]]: a {load.shape} load needs frequency, in Hz")
            if (load.frequency or 0) > self.sample_rate / 2:
                raise ValueError(
                    f"[[simulation.load]]: frequency = {load.frequency:g} is above half the sample_rate; lower it"
                )
        return self

    @model_validator(mode="after")
    def _rates_fit(self) -> Self:
        if self.delay_samples > MAX_DELAY_SAMPLES:
            raise ValueError(
                f"[estimator]: delay = {self.estimator.delay:g} s is {self.delay_samples} samples, and the limit is "
                f"{MAX_DELAY_SAMPLES}; delay is in seconds: shorten it, or lower sample_rate"
            )
        for force in self.forces:
            if any(line.frequency >= self.sample_rate / 2 for line in force.lines or ()):
                raise ValueError(f"[[force]] {force.name!r}: a line is above half the sample_rate; remove it")
        for sensor in self.sensors:
            if self.highpass_of(sensor) > self.sample_rate / 10:
                raise ValueError(
                    f"[[sensor]] {sensor.name!r}: highpass is above a tenth of sample_rate; lower it"
                )
        if self.harmonics and not all(force.is_located for force in self.forces):
            raise ValueError(
                "[harmonics] follows forces at known places, and this rig has a force with no known place; "
                "remove [harmonics]"
            )
        if self.harmonics:
            self.harmonics.check_rate(self.sample_rate)
        if self.serial and (self.serial.rate or 0) > self.sample_rate:
            raise ValueError(f"[serial]: rate = {self.serial.rate:g} is above sample_rate; lower it")
        return self
