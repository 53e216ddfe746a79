"""Schema of the management rules in a scenario."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from kelpcast.scenario.schema.field_types import (
    MAX_TONNES,
    Boundary,
    MapOptions,
    Name,
    Names,
    Section,
    Table,
    TableOptions,
    Tonnes,
    Year,
    ZoneTable,
    build_parameter_type,
    build_setting_type,
    coerce_integer,
    is_table_file,
    reject_unused_keys,
    require_exactly_one,
)

DIVER_DEPTH_M = 25.0  # published


class Dated(Section):
    """Mixin for an entry that applies in an inclusive range of years."""

    first_year: Year | None = Field(default=None, alias="from")
    last_year: Year | None = Field(None, alias="to")

    @model_validator(mode="after")
    def _validate_year_order(self) -> Self:
        if self.first_year and self.last_year and self.last_year < self.first_year:
            raise ValueError(f"to = {self.last_year} is before from = {self.first_year}")
        return self


class Replacing(Section):
    """Mixin for an entry that can supersede earlier entries."""

    replaces: bool = False  # also supersedes preceding entries that begin in the same year or later


class Place(MapOptions):
    """The reef inside a file's polygons or a typed boundary, and in the named areas."""

    name: Name | None = None
    boundary: Boundary | None = None
    areas: Names | None = None

    @model_validator(mode="after")
    def _validate_geometry_keys(self) -> Self:
        if self.file and self.boundary:
            raise ValueError("has both file and boundary. Keep one")
        if not self.file:
            reject_unused_keys(self, "layer", "class_field", "classes")
        if not self.file and not self.boundary:
            reject_unused_keys(self, "crs", "swap_axes")
        return self


class Zone(Place, Dated):
    """A spatial selection with a range of years."""

    optional: bool = False  # skipped with a warning, and no error, if it touches no reef


class PlacedZone(Zone):
    """A zone that must specify its location."""

    @property
    def is_placed(self) -> bool:
        return bool(self.file or self.boundary or self.areas)

    @model_validator(mode="after")
    def _validate_location(self) -> Self:
        if not (self.is_placed or getattr(self, "resets_a_harvest", False)):
            raise ValueError('needs file, boundary or areas to say where; areas = ["all"] is everywhere')
        return self


class FollowIndex(Section):
    """A harvest control rule that adjusts a TAC by an abundance index."""

    index_cv: Annotated[float, Field(ge=0, le=2)] = 0.2
    max_change: Annotated[float, Field(gt=0, lt=1)] = 0.15
    harvest_share: Annotated[float, Field(gt=0, le=5)] | None = None


class Tac(TableOptions, Dated, Replacing):
    """A total allowable catch (TAC)."""

    follow_index: FollowIndex | None = None
    areas: Names | None = None
    nested: bool = False
    tonnes: Tonnes | None = None
    tonnes_by_area: Annotated[list[Tonnes], Field(min_length=1)] | None = None
    commercial_tonnes: Tonnes | None = None
    recreational_tonnes: Tonnes | None = None
    sector: Literal["all", "commercial"] = "all"  # the sector to which the tonnes apply
    share: Annotated[float, Field(gt=0, le=1)] = 1.0  # the fraction of a table's tonnes caught on this map

    @model_validator(mode="after")
    def _validate_amount(self) -> Self:
        require_exactly_one(self, "tonnes", "commercial_tonnes", "file", "tonnes_by_area")
        if not self.file:
            reject_unused_keys(self, "share")
        is_fixed_total = not (self.file or self.follow_index) and self.commercial_tonnes is None
        if self.sector != "all" and not is_fixed_total:
            raise ValueError("sector goes with fixed tonnes or tonnes_by_area alone")
        if self.follow_index and not (self.tonnes or self.commercial_tonnes):
            raise ValueError("follow_index needs a first year's TAC above 0 to start from")
        if self.recreational_tonnes is not None and self.commercial_tonnes is None:
            raise ValueError("recreational_tonnes goes with commercial_tonnes; tonnes is the total of both")
        return self


class Effort(Zone, Replacing):
    """A fishing mortality rate for a zone."""

    fishing_mortality: Annotated[float, Field(ge=0, le=50)]


class SizeLimit(Zone, Replacing):
    """Legal lobster sizes for a zone."""

    min_size_mm: Annotated[float, Field(ge=1, le=1000)] | None = None
    max_size_mm: Annotated[float, Field(ge=1, le=1000)] | None = None

    @model_validator(mode="after")
    def _validate_limits(self) -> Self:
        if self.min_size_mm is None and self.max_size_mm is None:
            raise ValueError("needs min_size_mm or max_size_mm")
        return self


class Conditioning(Section):
    """A catch, with a fishing mortality or a depletion level, to which the stock's productivity is scaled."""

    areas: Names | None = None
    first_year: Year | None = Field(default=None, alias="from")
    catch_tonnes: Annotated[float, Field(gt=0, le=MAX_TONNES)]
    fishing_mortality: Annotated[float, Field(gt=0, le=50)] | None = None
    unfished_share: Annotated[float, Field(gt=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _validate_target(self) -> Self:
        require_exactly_one(self, "fishing_mortality", "unfished_share")
        return self


FISHERY_PARAMETERS = ("fishing_mortality", "min_size_mm", "max_size_mm")


class BreakEven(Dated):
    """The lobster biomass density at which fishing breaks even."""

    kg_per_ha: Annotated[float, Field(gt=0, le=1e4)]


class Culling(ZoneTable, PlacedZone, Replacing):
    """Removal of urchins by rate, tonnes or diver hours."""

    rate: Annotated[float, Field(ge=0, le=50)] | None = None
    tonnes: Tonnes | None = None
    diver_hours: Annotated[float, Field(ge=0, le=1e8)] | None = None
    spread: Literal["urchins", "even"] = "urchins"
    min_size_mm: Annotated[float, Field(ge=0, le=1000)] = 0.0
    max_size_mm: Annotated[float, Field(gt=0, le=1000)] = 1000.0
    max_depth_m: Annotated[float, Field(gt=0, le=1000)] = DIVER_DEPTH_M
    held_years: Annotated[int, Field(ge=1, le=100), BeforeValidator(coerce_integer)] | None = None

    @property
    def is_table(self) -> bool:
        amounts = self.rate, self.tonnes, self.diver_hours
        return is_table_file(self.file) and all(amount is None for amount in amounts)

    @property
    def resets_a_harvest(self) -> bool:
        """Whether the entry only sets new tonnes for an earlier entry with the same name."""
        set_keys = self.model_dump(exclude_defaults=True).keys() - {"first_year", "last_year", "replaces"}
        return set_keys == {"name", "tonnes"}

    @model_validator(mode="after")
    def _validate_amount(self) -> Self:
        if not self.is_table:
            require_exactly_one(self, "rate", "tonnes", "diver_hours")
        self._reject_inapplicable_keys()
        if self.held_years and not self.is_table:
            raise ValueError("held_years goes with a table by zone and year")
        if self.spread == "even" and self.diver_hours is None and not self.is_table:
            raise ValueError('spread = "even" goes with diver_hours')
        if self.min_size_mm >= self.max_size_mm:
            raise ValueError(f"min_size_mm = {self.min_size_mm:g} must be below max_size_mm")
        return self


def _validate_schedule(entry: Any) -> Any:
    if (entry.year is None) == (entry.first_year is None) or (entry.year and entry.last_year):
        raise ValueError("needs year to happen once, or from (and to) to happen every year")
    return entry


class Event(PlacedZone):
    """An intervention that occurs once, or in each year of a range."""

    year: Year | None = None

    _validate_schedule = model_validator(mode="after")(_validate_schedule)


class Translocation(Event):
    """A release of lobsters of one size."""

    number: Annotated[float, Field(ge=0, le=1e9)]
    size_mm: Annotated[float, Field(gt=0, le=1000)]


class Restoration(Event):
    """Restoration of kelp cover."""

    cover: Annotated[float, Field(ge=0, le=1)]
    cost_aud_per_ha: Annotated[float, Field(ge=0, le=1e8)] = 0.0


class KelpLoss(Zone):
    """Loss of a fraction of the kelp, once or in each year of a range."""

    year: Year | None = None
    share: build_setting_type((0, 1))  # type: ignore[valid-type]

    _validate_schedule = model_validator(mode="after")(_validate_schedule)


PREDATION_RATE_LIMITS = 0, 1e5


class Predators(Zone):
    """An urchin predator other than the lobster, at a prescribed density."""

    name: Name
    per_m2: build_setting_type((0, 100)) = None  # type: ignore[valid-type]
    table: Table | None = None
    eats_per_year: build_setting_type(PREDATION_RATE_LIMITS, mappable=False)  # type: ignore[valid-type]
    half_saturation_per_m2: Annotated[float, Field(gt=0, le=1000)] = 1.0
    min_size_mm: Annotated[float, Field(ge=0, le=1000)] = 0.0
    max_size_mm: Annotated[float, Field(gt=0, le=1000)] = 1000.0
    reserve_factor: Annotated[float, Field(ge=0, le=100)] = 1.0

    @model_validator(mode="after")
    def _validate_density(self) -> Self:
        require_exactly_one(self, "per_m2", "table")
        return self

    @property
    def rate_name(self) -> str:
        return re.sub(r"\W+", "_", self.name.lower()) + "_eats_per_year"


# Each list below corresponds to one class in `RULE_TYPES`. A key of an entry fills the rule's field of that name.
class TopRules(Section):
    """The rule lists at the top level of a scenario."""

    reserves: list[PlacedZone | None] = []
    culling: list[Culling | None] = []
    translocation: list[Translocation | None] = []
    restoration: list[Restoration | None] = []
    kelp_loss: list[KelpLoss | None] = []
    predators: list[Predators | None] = []


class OptionRules(Section):
    """The rule lists that a planning option can set."""

    tac: list[Tac | None] = []
    effort: list[Effort | None] = []
    size_limits: list[SizeLimit | None] = []
    reserves: list[PlacedZone | None] = []
    culling: list[Culling | None] = []
    translocation: list[Translocation | None] = []
    restoration: list[Restoration | None] = []


class Fishery(Section):
    """The lobster fishery's rules and parameters."""

    tac: list[Tac | None] = []
    effort: list[Effort | None] = []
    size_limits: list[SizeLimit | None] = []
    conditioning: list[Conditioning | None] = []
    break_even: BreakEven | None = None  # a single entry, not a list
    fishing_mortality: build_parameter_type("fishing_mortality") = None  # type: ignore[valid-type]
    min_size_mm: build_parameter_type("min_size_mm") = None  # type: ignore[valid-type]
    max_size_mm: build_parameter_type("max_size_mm") = None  # type: ignore[valid-type]
    displace_effort: bool | None = None  # true unless set, except within the years of a format 1 fit
    productivity: Literal["triton"] | None = None  # allows a TAC on a stock that is not conditioned or fitted
