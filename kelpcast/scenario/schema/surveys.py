"""Schema of dive survey tables and barrens maps."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from habitats.io.text import normalise_label
from habitats.io.vector import MapFile
from kelpcast.scenario.schema.field_types import File, FitTable, Map, Name, Names, Table, Year

DEFAULT_TRANSECT_M2 = 50.0


class SurveyFile(FitTable):
    """A table of transect counts."""

    counts: Literal["urchins", "lobsters", "kelp"] = "urchins"
    events: File | None = None
    shallow: bool = False
    species: Name | None = None
    transect_m2: Annotated[float, Field(gt=0, le=1e6)] = DEFAULT_TRANSECT_M2
    max_distance_m: Annotated[float, Field(ge=0, le=20_000)] = 1000.0
    floor_per_m2: Annotated[float, Field(gt=0, le=100)] | None = None


class MoreSurveys(SurveyFile):
    """An additional survey programme, which has a separately fitted scale factor."""

    file: File
    programme: Name | None = None


class StartingSurveys(SurveyFile):
    """Surveys that set the initial urchin density."""

    file: File
    counts: Literal["urchins"] = "urchins"
    first_year: Year | None = Field(default=None, alias="from")
    last_year: Year | None = Field(default=None, alias="to")


def _normalise_class_keys(value: Any) -> Any:
    """Normalise class codes to text, as the readers do for the codes in a file."""
    if isinstance(value, dict):
        return {normalise_label(name): pct for name, pct in value.items()}
    return value


class Barrens(Table):
    """Observations of barrens as polygons, a raster or points, with cover, a class or presence."""

    layer: Name | None = None
    swap_axes: bool = False
    field: str | None = None
    class_field: str | None = None
    nodata: float | None = None
    classes: Names | None = None
    cover_pct_by_class: Annotated[
        dict[str, Annotated[float, Field(ge=0, le=100)]] | None, BeforeValidator(_normalise_class_keys)
    ] = None
    unsurveyed_classes: Names | None = None
    surveyed: Map | None = None
    all_surveyed: bool = False
    reach_m: Annotated[float, Field(ge=10, le=20_000)] = 1000.0
    year: Year | None = None

    @property
    def map(self) -> MapFile:
        return MapFile(self.file, self.layer, self.crs, self.swap_axes, self.class_field, None, self.field, self.nodata)

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        if self.surveyed and self.all_surveyed:
            raise ValueError("has both surveyed and all_surveyed. Keep one")
        if self.field and self.class_field:
            raise ValueError("has both field and class_field. Keep one")
        has_classes = bool(self.classes or self.cover_pct_by_class)
        for name in ("units",) if has_classes else ("class_field", "unsurveyed_classes"):
            if getattr(self, name):
                condition = "with" if has_classes else "without"
                raise ValueError(f"{name} has no effect {condition} classes or cover_pct_by_class")
        return self


class StartingBarrens(Barrens):
    """A barrens map that sets the initial state."""

    urchins_per_m2: Annotated[float, Field(gt=0, le=1000)] | None = None


class SeenBarrens(Barrens):
    """A barrens map that a calibration uses as an observation."""

    name: Name | None = None
    sd: Annotated[float, Field(gt=0, le=50)] = 10.0  # assumed
    fitted: bool = True
