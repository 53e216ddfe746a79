"""Schema of the time span, habitat, initial state, larval supply, temperature and parameters."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    WithJsonSchema,
    create_model,
    model_validator,
)

from kelpcast.scenario.schema.field_types import (
    Boundary,
    Depth,
    File,
    FileOrName,
    Latitude,
    Layer,
    Map,
    Name,
    Names,
    Reef,
    Section,
    Table,
    TableOptions,
    Year,
    build_parameter_type,
    build_setting_type,
    coerce_integer,
    coerce_list,
    reject_unused_keys,
)
from kelpcast.scenario.schema.rules import FISHERY_PARAMETERS
from kelpcast.scenario.schema.surveys import StartingBarrens, StartingSurveys
from local_dynamics.parameters import HollingType
from spatial.parameters import get_spatial_parameter_table

MAX_YEARS = 1000


class Time(Section):
    """The simulated years, and the years for which maps are saved."""

    start: Year
    end: Year
    map_years: Annotated[list[Year], Field(min_length=1), BeforeValidator(coerce_list)] | None = None

    @model_validator(mode="after")
    def _validate_years(self) -> Self:
        if not 0 <= self.end - self.start < MAX_YEARS:
            raise ValueError(f"end = {self.end} must be from start = {self.start} to {MAX_YEARS} years after it")
        years_out_of_range = [year for year in self.map_years or () if not self.start <= year <= self.end]
        if years_out_of_range:
            raise ValueError(f"map_years holds {years_out_of_range[0]}, outside {self.start} to {self.end}")
        return self


class Habitat(Section):
    """The reef map, the grid and the optional environmental layers."""

    reef: Reef
    cell_size_m: Annotated[float, Field(gt=0, le=20_000)] = 250.0
    crs: Name | None = None
    boundary: Annotated[
        Any,
        AfterValidator(lambda value, info: _parse_boundary(value, info)),
        WithJsonSchema({"type": "file or corners"}),
    ] = None
    land: Map | None = None
    depth: Depth | None = None
    exposure: Layer | None = None
    covariate: Layer | None = None
    places: Table | None = None


class _Corners(Section):
    corners: Boundary


def _parse_boundary(value: Any, info: ValidationInfo) -> Map | list[list[float]]:
    if isinstance(value, list):
        return _Corners(corners=value).corners
    return Map.model_validate(value, context=info.context)


class Areas(Map):
    """The polygons of the management areas."""

    name_field: str | None = None
    outside: Literal["error", "drop"] = "error"


INITIAL_LIMITS = {"urchins_per_m2": (0, 1000), "kelp_cover_pct": (0, 100)}


class Initial(Section):
    """The state of the reef in the first year."""

    surveys: StartingSurveys | None = None
    barrens: StartingBarrens | None = None
    urchins_per_m2: build_setting_type(INITIAL_LIMITS["urchins_per_m2"]) = None  # type: ignore[valid-type]
    kelp_cover_pct: build_setting_type(INITIAL_LIMITS["kelp_cover_pct"]) = None  # type: ignore[valid-type]


class Connectivity(Table):
    """A table of larval settlement fractions between zones."""

    zones: Map | None = None
    name_field: str | None = None

    @model_validator(mode="after")
    def _validate_name_field(self) -> Self:
        if self.name_field and not self.zones:
            raise ValueError("name_field has no effect without zones. Remove it")
        return self


class Tracks(FileOrName):
    """A file of particle trajectories, and the criteria for settlement."""

    file: File
    settling_days: (
        Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=1, max_length=2), BeforeValidator(coerce_list)]
        | None
    ) = None
    settling_distance_m: Annotated[float, Field(ge=0, le=100_000)] = 2000.0
    time_units: Name | None = None
    lost: Names | None = None

    @model_validator(mode="after")
    def _validate_settling_days(self) -> Self:
        if self.settling_days and self.settling_days != sorted(self.settling_days):
            raise ValueError("settling_days is a reversed range. Put the low value first")
        return self


Years = Annotated[list[Year], Field(min_length=2, max_length=2)]


class Larvae(Section):
    """The external supply of urchin larvae, and their dispersal between reefs."""

    mainland_latitude: Latitude | None = None
    mainland_longitude: Annotated[float, Field(ge=-180, le=360)] | None = None
    mainland_bearing_deg: Annotated[float, Field(ge=0, le=360)] = 180.0
    mainland_year: Year | None = None
    mainland_rises_until: Year | Years | None = None
    connectivity: Connectivity | None = None
    tracks: Tracks | None = None

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        if self.connectivity and self.tracks:
            raise ValueError("has both connectivity and tracks. Keep one")
        years = self.mainland_rises_until
        if isinstance(years, list) and years[0] > years[1]:
            raise ValueError("mainland_rises_until is a reversed range. Put the early year first")
        return self


Month = Annotated[int, Field(ge=1, le=12), BeforeValidator(coerce_integer)]


class Temperature(TableOptions):
    """Sea temperature in the larval season, from a file or from a mean, trend and standard deviation."""

    months: Annotated[list[Month], Field(min_length=1), BeforeValidator(coerce_list)] | None = None
    site: Name | None = None
    layer: Name | None = None
    mean_c: Annotated[float, Field(ge=-2, le=35)] | None = None
    year: Annotated[float, Field(ge=1, le=4000)] | None = None
    trend_c_per_decade: Annotated[float, Field(ge=-2, le=2)] = 0.0
    sd_c: Annotated[float, Field(ge=0, le=5)] | None = None
    latitude: Latitude | None = None
    northward_c_per_100km: Annotated[float, Field(ge=-5, le=5)] = 0.0
    bearing_deg: Annotated[float, Field(ge=0, le=360)] = 0.0
    longitude: Annotated[float, Field(ge=-180, le=360)] | None = None

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        if self.file is None and self.mean_c is None:
            raise ValueError("needs a file of temperatures, or mean_c and sd_c")
        if self.file is None:
            reject_unused_keys(self, "site", "layer")
        if (self.mean_c is None) != (self.sd_c is None):
            raise ValueError("needs mean_c and sd_c together")
        if self.trend_c_per_decade and (self.year is None or self.mean_c is None):
            raise ValueError("trend_c_per_decade needs mean_c, and the year that mean is for")
        if self.northward_c_per_100km and self.latitude is None:
            raise ValueError("northward_c_per_100km needs the latitude the temperatures are for")
        if self.bearing_deg % 180 and self.longitude is None:
            raise ValueError("bearing_deg needs the longitude the temperatures are for")
        return self


class _ParameterBase(Section):
    holling: HollingType = "III"
    crowding_counts: Literal["all", "emergent"] | None = None  # "emergent", or "all" under a format 1 fit
    lobster_growth: Table | None = None


Parameters: Any = create_model(
    "Parameters",
    __base__=_ParameterBase,
    **{
        name: (build_parameter_type(name), None)
        for name in get_spatial_parameter_table()
        if name not in FISHERY_PARAMETERS
    },
)  # type: ignore[call-overload]
HypothesisParameters: Any = create_model(
    "HypothesisParameters",
    __base__=Section,
    holling=(HollingType | None, None),
    **{name: (build_parameter_type(name), None) for name in get_spatial_parameter_table()},
)  # type: ignore[call-overload]
