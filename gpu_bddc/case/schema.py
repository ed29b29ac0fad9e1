"""A case as a typed object. docs/case-file.md explains every key."""

from collections.abc import Callable
from math import prod
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from ..fem.discretisation import DISCRETISATIONS, Discretisation
from ..mesh.biventricle import SURFACE_TAGS
from ..mesh.mesh import Mesh
from .cells import Discs, Junction
from .drug import Drug
from .eikonal import SCHEME, EikonalTable, with_eikonal_defaults
from .heart import Fibres, Purkinje, Torso
from .laplace import refuse_keys_of_time, with_laplace_defaults
from .limits import FRAMES, PULSES, STEPS, require_within
from .output import Output
from .protocol import Protocol, with_protocol_defaults
from .selections import ArrayRange, NodeSelection, Selection
from .solver import Solver
from .stimulus import Stimulus
from .table import (
    Count,
    Direction,
    File,
    Fraction,
    FromArray,
    MeshUnit,
    ModelSource,
    Nodal,
    OfSites,
    Seed,
    Table,
    Tags,
    listed,
    tables_within,
)
from .units import (
    LARGEST,
    Angle,
    Area,
    Capacitance,
    Conductivity,
    Duration,
    PerLength,
    Resistance,
    Size,
    Speed,
    Time,
    Voltage,
    convert,
)

Counts = Annotated[list[Count], Field(min_length=1, max_length=3), BeforeValidator(listed)]
Sizes = Annotated[list[Size], Field(min_length=1, max_length=3), BeforeValidator(listed)]
_THE_LAST_FOR_THE_REST = AfterValidator(lambda values: [*values, values[-1], values[-1]][:3])
Sigma = Annotated[
    list[Conductivity],
    Field(min_length=1, max_length=3),
    BeforeValidator(listed),
    _THE_LAST_FOR_THE_REST,
]
Speeds = Annotated[
    list[Speed],
    Field(min_length=1, max_length=3),
    BeforeValidator(listed),
    _THE_LAST_FOR_THE_REST,
]


_SLACK = 1e-9  # so that a step of exactly max_step is allowed
_MOST_TICKS = 1024
LONGER_STEPS = (16, 4)  # ticks. They are few, since each needs a solver of its own.
USUAL_ACCURACY = 0.5  # mV
_TISSUE_SHAPES = ("slab", "ellipsoid", "biventricle")
_OF_MUSCLE = ("monodomain", "bidomain", "eikonal")
_ON_NODES = (*_OF_MUSCLE, "laplace")
_SPEEDS = (1e-6, 1e3)  # m/s
_KEYS_OF_SHAPE = {
    None: ["unit"],
    "slab": ["size", "elements"],
    "ellipsoid": ["elements"],
    "biventricle": [],
    "cross": ["cells", "cell_size"],
    "convex": ["cells", "cell_size"],
    "myocytes": ["cells", "cell_size"],
}


class Retagging(Table):
    elements: File
    tag: Annotated[int, Field(ge=-(2**31), lt=2**31)]


class MeshTable(Table):
    shape: Literal["slab", "ellipsoid", "biventricle", "cross", "convex", "myocytes"] | None = None
    file: File | None = None
    unit: MeshUnit | None = None
    tag_array: str | None = None
    surface_array: str | None = None
    cross_section: Area | None = None
    thickness: Size | None = None
    mixed_width: Size | None = None
    merge_nodes: bool = False
    retag: Annotated[list[Retagging], BeforeValidator(listed)] = []
    only_tags: Tags | None = None
    refine: Annotated[int, Field(ge=0, le=20)] = 0
    size: Sizes | None = None
    elements: Counts | None = None
    edge: Annotated[Size, Field(le=0.3)] = 0.06
    simplices: bool = False
    phi: tuple[Angle, Angle] = (-90, 90)
    theta: tuple[Angle, Angle] = (-67.5, 22.5)
    inner: tuple[Size, Size, Size] = (1.5, 1.5, 4.4)
    outer: tuple[Size, Size, Size] = (2.7, 2.7, 5.0)
    cells: Counts | None = None
    cell_size: Sizes | None = None
    elements_per_cell: Count = 4
    length_spread: Annotated[float, Field(ge=0, le=0.5)] = 0.3
    lost_junctions: Fraction = 0.0
    long_axis: Direction | None = None
    seed: Seed = 0
    extracellular_tags: Tags = [0]
    checksum: str | None = None  # of a mesh in memory, by which case.json knows it again
    _reader: Callable[[], Mesh] | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        has_sizes = any(getattr(self, key) is not None for key in ("size", "elements", "cells", "cell_size"))
        if (self.shape and self.file) or (has_sizes and not (self.shape or self.file)):
            raise ValueError("give either `shape` or `file`")
        if not (self.shape or self.file):  # Python's `mesh` is to come
            return self
        if self.shape and (self.retag or self.only_tags is not None):
            raise ValueError("`retag` and `only_tags` are for a mesh file")
        needs = _KEYS_OF_SHAPE[self.shape]
        for key in needs:
            if getattr(self, key) is None:
                raise ValueError(f"`{self.shape or 'file'}` needs the key {key!r}")

        dimensions = {len(getattr(self, key)) for key in needs if key != "unit"}
        if self.shape == "ellipsoid":
            dimensions.add(3)
        if len(dimensions) > 1:
            raise ValueError(f"{' and '.join(needs)} must have one entry for each dimension")
        return self

    def with_reader(self, reader: Callable[[], Mesh]) -> Self:
        """For a mesh in memory. It is no key, and so is in none of the files."""
        table = self.model_copy()
        table._reader = reader
        return table

    @property
    def reader(self) -> Callable[[], Mesh] | None:
        return self._reader

    @property
    def source_unit(self) -> float:
        """In cm: that of the points as they are read or generated."""
        return 1.0 if self.shape else self.unit or 1.0

    @property
    def is_grid(self) -> bool:
        """Whether it is generated, and its nodes fill a box of indices."""
        return self.shape not in (None, "biventricle")

    @property
    def voxels(self) -> int:
        """Of a grid."""
        if self.shape in _TISSUE_SHAPES:
            counts = self.elements or []
        else:
            counts = [cells * self.elements_per_cell for cells in self.cells or []]
        return prod(count << self.refine for count in counts)


class Prepacing(Table):
    beats: Annotated[int, Field(ge=0, le=100_000)]
    period: Duration = 1000
    duration: Duration = 1
    amplitude: float = 52
    step: Duration = 0.02
    activation: Nodal | None = None

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        require_within(self.beats * self.period / self.step, STEPS, "steps")
        return self


class Material(Table):
    """The keys of `tissue`, which a region may override. Any other key is a parameter of the cell model."""

    other_keys: ClassVar[str | None] = "parameters"

    ionic_model: ModelSource | None = None
    voltage_variable: str | None = None
    stimulus_variable: str | None = None
    parameters: dict[str, OfSites] = {}
    scale: dict[str, OfSites] = {}
    initial: dict[str, OfSites] = {}
    cell_state: File | None = None
    prepace: Prepacing | None = None
    sigma_i: Sigma | None = None
    sigma_e: Sigma | None = None
    sigma_bath: Conductivity | None = None
    surface_to_volume: PerLength | None = None
    capacitance: Capacitance | None = None
    gap_resistance: Resistance | None = None
    bath: bool | None = None
    velocity: Speeds | None = None
    ap_duration: OfSites | None = None

    @model_validator(mode="after")
    def _conducts(self) -> Self:
        if self.sigma_bath == 0 or 0 in (self.sigma_e or []):
            raise ValueError("sigma_e and sigma_bath must be greater than 0")
        return self


class Tissue(Material):
    ionic_model: ModelSource
    sigma_i: Sigma
    sigma_e: Sigma
    sigma_bath: Conductivity = 7.0
    surface_to_volume: PerLength = 1400.0
    capacitance: Capacitance = 1.0
    gap_resistance: Resistance = 0.0015
    bath: bool = False
    bath_tags: Tags = []
    sigma_i_factor: Nodal | None = None
    sigma_e_factor: Nodal | None = None
    monodomain_sigma: Literal["harmonic", "intracellular"] = "harmonic"
    border_cells: Literal["later", "highest-tag"] = "later"
    front: Literal["plain", "thickened"] = "plain"


class Region(Material, Selection):
    may_be_empty: bool = False
    inherit_cell: bool = True

    @model_validator(mode="after")
    def _only_membranes_have_parts(self) -> Self:
        keys = ("sigma_i", "sigma_e", "capacitance", "gap_resistance")
        if self.cell_part and (given := [key for key in keys if getattr(self, key) is not None]):
            raise ValueError(f"a region with `cell_part` sets only the cell model and its values, and not {given[0]}")
        return self


class Fibroblasts(Material):
    ionic_model: ModelSource = "maccannell-2007"
    gap_resistance: Resistance = 0.4
    share: Fraction = 1.0
    bridging: bool = False


class TimeTable(Table):
    step: Duration
    end: Time
    scheme: Literal["split", "imex", "newton", "monolithic", "multirate", "reaction-eikonal"] = "split"
    mass: Literal["lumped", "consistent", "blended"] = "lumped"
    adaptive: bool = False
    max_change: Annotated[Voltage, Field(gt=0)] = 1.0
    max_step: Duration = 1.0
    accuracy: Annotated[Voltage, Field(gt=0)] = USUAL_ACCURACY
    precision: Literal["auto", "float64"] = "auto"

    def with_accuracy(self, accuracy: float) -> Self:
        return self.model_copy(update={"accuracy": accuracy})

    @property
    def discretisation(self) -> Discretisation:
        return DISCRETISATIONS[self.mass]

    @property
    def is_multirate(self) -> bool:
        """Whether each part of the tissue takes steps of its own."""
        return self.scheme in ("multirate", SCHEME)

    @property
    def is_nonlinear(self) -> bool:
        """Whether the scheme solves for the new v by Newton's method."""
        return self.scheme in ("newton", "monolithic")

    @property
    def is_symmetric(self) -> bool:
        """Whether the scheme's main system is. A Jacobian is so only without the states, and with the lumped mass."""
        return not self.is_nonlinear or (self.scheme == "newton" and self.discretisation.is_lumped)

    @property
    def longer_steps(self) -> list[int]:
        """In ticks, the longest first: those that all sites take together, if `adaptive`."""
        most = self.max_step * (self.adaptive and not self.is_multirate)
        return [ticks for ticks in LONGER_STEPS if ticks * self.step <= most * (1 + _SLACK)]

    @property
    def longest_step(self) -> float:
        """Of `multirate`. Errors that no indicator sees go with its square, so a finer accuracy shortens it too."""
        return self.max_step * min(self.accuracy / USUAL_ACCURACY, 1) ** 0.5

    @property
    def accuracy_without_long_steps(self) -> float:
        return min(self.accuracy, USUAL_ACCURACY * (self.step / self.max_step) ** 2)

    @property
    def most_ticks(self) -> int:
        """In a step of `multirate`: the largest 2^k or 6 * 2^k within `longest_step`."""
        fitting = min(self.longest_step / self.step * (1 + _SLACK), _MOST_TICKS)
        power = 1 << max(int(fitting).bit_length() - 1, 0)
        return 3 * power // 2 if fitting >= 1.5 * power >= 6 else power

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        require_within(self.end / self.step, STEPS, "steps")
        return self


class Start(Table):
    state: File


class Stop(Table):
    quiet_for: Duration
    not_before: Time | None = None
    crossing: str | None = None


class Case(Table):
    format: Literal[1] = 1
    model: Literal["bidomain", "monodomain", "emi", "laplace", "eikonal"]
    mesh: MeshTable = MeshTable()
    fibres: Fibres = Fibres()
    tissue: Tissue
    region: Annotated[list[Region], BeforeValidator(listed)] = []
    drug: Annotated[list[Drug], BeforeValidator(listed)] = []
    junction: Annotated[list[Junction], BeforeValidator(listed)] = []
    discs: Discs | None = None
    fibroblasts: Fibroblasts | None = None
    purkinje: Purkinje | None = None
    torso: Torso | None = None
    eikonal: EikonalTable = EikonalTable()
    stimulus: Annotated[list[Stimulus], BeforeValidator(listed)] = []
    ground: Annotated[list[NodeSelection], BeforeValidator(listed)] = []
    time: TimeTable
    protocol: Protocol | None = None
    start: Start | None = None
    stop: Stop | None = None
    solver: Solver = Solver()
    output: Output = Output()

    @property
    def selections(self) -> list[Selection]:
        return [*self.region, *self.stimulus, *self.ground]

    @property
    def mesh_arrays(self) -> list[str]:
        """The names of those that it reads."""
        return sorted({each.array for each in tables_within(self) if isinstance(each, FromArray | ArrayRange)})

    @property
    def heart_surfaces(self) -> dict[str, list[int | str]]:
        """The tags of those of `lv`, `rv`, `epi` and `base` that it has, if it is a heart with coordinates."""
        if self.mesh.shape == "biventricle":
            return {key: [SURFACE_TAGS[key]] for key in ("lv", "rv", "epi", "base")}
        keys = ("lv", "rv", "epi", "base") if self.fibres.lv else ()
        return {key: tags for key in keys if (tags := getattr(self.fibres, key))}

    @property
    def has_extracellular_space(self) -> bool:
        needs_ue = self.output.solves_for_frames or self.output.ecg == "lead-fields"
        return self.model != "eikonal" and (self.model != "monodomain" or needs_ue)

    @property
    def has_eikonal_fronts(self) -> bool:
        """Its stimuli then only say where and when those start."""
        return self.model == "eikonal" or self.time.scheme == SCHEME

    @model_validator(mode="before")
    @classmethod
    def _some_models_need_few_keys(cls, tables: Any) -> Any:
        if not isinstance(tables, dict):
            return tables
        return with_protocol_defaults(with_eikonal_defaults(with_laplace_defaults(tables)))

    @model_validator(mode="after")
    def _currents_in_the_models_unit(self) -> Self:
        for number, stimulus in enumerate(self.stimulus):
            if stimulus.current is None:
                continue
            unit = "uA/cm^2" if (self.model, stimulus.kind) == ("emi", "transmembrane") else "uA/cm^3"
            try:
                stimulus.current = convert(stimulus.current, unit)
            except ValueError as error:
                raise ValueError(f"stimulus.{number}.current: {error}") from None
            if not abs(stimulus.current) < LARGEST:
                raise ValueError(f"stimulus.{number}.current must be below {LARGEST:g} {unit}")
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        require_within(sum(sum(each.pulses_until(self.time.end)) for each in self.stimulus), PULSES, "pulses")
        if self.output.every:
            require_within(self.time.end / max(self.output.every, self.time.step), FRAMES, "frames")
        return self

    @model_validator(mode="after")
    def _stops_on_a_crossing(self) -> Self:
        if self.stop and self.stop.crossing not in (None, *self.output.crossings):
            raise ValueError(f"stop.crossing names {self.stop.crossing!r}, which is not in output.crossings")
        return self

    @property
    def named_regions(self) -> dict[str, Region]:
        """By their keys, as messages and `--set` have them."""
        return {f"region.{number}": region for number, region in enumerate(self.region)}

    def bare(self, refined: bool = False) -> Self:
        """Its tissue alone, for a look at the mesh and the materials: no electrodes, and regions that may be empty."""
        mesh = self.mesh if refined else self.mesh.model_copy(update={"refine": 0})
        regions = [each.model_copy(update={"may_be_empty": True}) for each in self.region]
        output = self.output.model_copy(update={"leads": {}})
        without: dict[str, Any] = {"stimulus": [], "ground": [], "purkinje": None, "torso": None}
        return self.model_copy(
            update={"mesh": mesh, "region": regions, "solver": Solver(), "output": output, **without}
        )

    @property
    def has_electrodes(self) -> bool:
        """Whether a ground or a stimulus acts on the extracellular space."""
        return bool(self.ground) or any(each.kind == "extracellular" for each in self.stimulus)

    @property
    def has_clamp(self) -> bool:
        return any(each.clamp is not None for each in self.stimulus)

    @model_validator(mode="after")
    def _electrodes_can_work(self) -> Self:
        if self.model == "laplace":
            refuse_keys_of_time(self.model_dump(exclude_defaults=True))
        if self.ground and not self.has_extracellular_space:
            raise ValueError("a ground does not go with model 'monodomain', unless output.ue or output.ecg needs u_e")
        if self.time.is_nonlinear and not all(each.is_current for each in self.stimulus):
            raise ValueError(f"a held voltage or a clamp does not go with time.scheme {self.time.scheme!r}")
        if any(each.vertex_values for each in self.stimulus) and (self.mesh.refine or self.mesh.merge_nodes):
            raise ValueError("`vertex_values` cannot follow mesh.refine or mesh.merge_nodes; a `profile` can")
        if self.output.solves_for_frames and self.output.every == 0:
            raise ValueError("u_e is solved for at the frames, and output.every = 0 leaves none")
        return self

    @model_validator(mode="after")
    def _eikonal_fronts_can_start(self) -> Self:
        if not self.has_eikonal_fronts:
            return self
        what = "model 'eikonal'" if self.model == "eikonal" else f"time.scheme {SCHEME!r}"
        if self.model not in ("eikonal", "monodomain"):
            raise ValueError(f"{what} needs model 'monodomain'")
        for number, stimulus in enumerate(self.stimulus):
            if stimulus.kind == "extracellular" or not stimulus.is_current:
                raise ValueError(f"stimulus.{number}: {what} takes only transmembrane currents, which start its fronts")
        if self.model == "eikonal" and (self.output.ue or self.output.ecg not in ("auto", "integral") or self.start):
            raise ValueError(f"{what} has no u_e and no states: drop [start], output.ue and output.ecg")
        for name, material in {"tissue": self.tissue, **self.named_regions}.items():
            speeds = material.velocity or []
            if any(speeds) and not all(_SPEEDS[0] <= speed <= _SPEEDS[1] for speed in speeds):
                raise ValueError(f"{name}.velocity needs speeds from {_SPEEDS[0]:g} to {_SPEEDS[1]:g} m/s, or all 0")
        require_within(sum(len(each.start) * each.count for each in self.stimulus), PULSES, "pulses")
        return self

    @model_validator(mode="after")
    def _protocol_can_find_re_entry(self) -> Self:
        if self.protocol and (self.has_eikonal_fronts or self.model == "laplace"):
            raise ValueError("a [protocol] looks for re-entry, which eikonal fronts and model 'laplace' cannot have")
        if self.protocol and (self.start or self.stop):
            raise ValueError("a [protocol] starts and stops its own runs: drop [start] and [stop]")
        return self

    @model_validator(mode="after")
    def _torso_has_electrodes(self) -> Self:
        """Electrodes that the run places are on the torso that it generates."""
        output = self.output
        if output.missing_electrodes and output.ecg not in ("auto", "integral"):
            raise ValueError(f"output.ecg {output.ecg!r} needs all nine output.electrodes, on the mesh")
        if self.torso and output.ecg != "auto":
            raise ValueError(f"[torso] does not go with output.ecg {output.ecg!r}")
        if self.torso and not (output.electrodes or output.electrode_file or output.missing_electrodes):
            raise ValueError("[torso] needs output.electrodes, or output.leads = 'standard-12'")
        if output.missing_electrodes and output.ecg == "auto":
            self.torso = self.torso or Torso()
        return self

    @model_validator(mode="after")
    def _fits_model(self) -> Self:
        def require_model(models: tuple[str, ...], what: str) -> None:
            if self.model not in models:
                raise ValueError(f"{what} does not go with model {self.model!r}")

        if shape := self.mesh.shape:
            require_model(_ON_NODES if shape in _TISSUE_SHAPES else ("emi",), f"mesh.shape {shape!r}")
            if names := self.mesh_arrays:
                raise ValueError(f"a generated mesh has no array {names[0]!r}")
        if self.drug and self.model == "laplace":
            raise ValueError("[[drug]] does not go with model 'laplace', which has no cells")
        if any(stimulus.kind == "extracellular" for stimulus in self.stimulus):
            require_model(("bidomain", "emi", "laplace"), "an extracellular stimulus")
        if self.output.ecg != "auto":
            tissue_models = _OF_MUSCLE if self.output.ecg == "integral" else ("monodomain",)
            require_model(tissue_models, f"output.ecg {self.output.ecg!r}")
        if self.purkinje or self.torso or self.output.missing_electrodes:
            require_model(_OF_MUSCLE, "[purkinje], [torso] or placing electrodes")
        if self.output.source != "intracellular":
            require_model(_OF_MUSCLE, "output.source")
        if self.mesh.cross_section or self.mesh.thickness or self.mesh.mixed_width:
            require_model(_ON_NODES, "a cross-section or a thickness")
        if self.tissue.sigma_i_factor is not None or self.tissue.sigma_e_factor is not None:
            require_model(_ON_NODES, "a factor on the conductivities")
        if self.tissue.border_cells != "later":
            require_model(_OF_MUSCLE, "tissue.border_cells")
        if self.tissue.front != "plain":
            require_model(_OF_MUSCLE, "a thickened front")
            if self.model == "bidomain" and self.time.scheme not in ("split", "multirate"):
                raise ValueError(
                    f"a thickened front needs time.scheme 'split' or 'multirate', not {self.time.scheme!r}"
                )
        if self.tissue.monodomain_sigma != "harmonic":
            require_model(("monodomain", "eikonal"), "tissue.monodomain_sigma")
        if self.time.is_nonlinear:
            require_model(_OF_MUSCLE, f"time.scheme {self.time.scheme!r}")

        method = self.solver.method
        if method != "bddc":
            models = ("bidomain", "emi", "laplace") if method == "fetidp" else ("bidomain",)
            require_model(models, f"solver.method {method!r}")
        if self.junction or self.solver.subdomains == "cells":
            require_model(("emi",), "a junction, or one subdomain for each cell,")
        if self.discs or any(each.cell_part for each in self.selections):
            require_model(("emi",), "[discs], or a selection by `cell_part`,")
        if self.fibroblasts and self.mesh.shape != "myocytes":
            raise ValueError("[fibroblasts] needs mesh.shape 'myocytes'; in a mesh file, give their tags a [[region]]")
        if self.solver.coarse_space == "small":
            require_model(("emi",), "solver.coarse_space 'small'")
        if method.startswith("block") and self.time.scheme == "monolithic":
            raise ValueError("the block preconditioners are for two fields, and the monolithic scheme has more")
        return self
