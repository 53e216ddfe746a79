"""Schema of the lobster stock's history by area and year, and of the stock assessment that fits it."""

from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    field_serializer,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from kelpcast.scenario.schema.field_types import (
    FitTable,
    FloatPair,
    MaxRuns,
    Name,
    Names,
    Section,
    Table,
    Tonnes,
    Year,
    coerce_integer,
)
from spatial.lobster_history import FutureRecruitment

_MORE_OBSERVATIONS_ALIAS = "observations after the first"


def _validate_positive_range(bounds: list[float]) -> list[float]:
    if not 0 < bounds[0] < bounds[1]:
        raise ValueError("must be [low, high], both above 0")
    return bounds


def _validate_fraction_range(bounds: list[float]) -> list[float]:
    if bounds[1] >= 1:
        raise ValueError("must be shares of the legal stock, below 1")
    return bounds


Prior = Annotated[FloatPair, AfterValidator(_validate_positive_range)]


class Lobsters(Section):
    """The fitted or supplied history of the stock, and the assumptions about future recruitment."""

    fitted: Table | None = None
    recruitment: Table | None = None
    starting_sizes: Table | None = None
    recruitment_until: Year | None = None
    future_recruitment: FutureRecruitment = "long-term"
    recent_years: Annotated[int, Field(ge=1, le=100), BeforeValidator(coerce_integer)] = 10
    future_variation: bool = True


class Projection(Section):
    """A projection by a stock assessment, with one TAC for the whole map and average recruitment."""

    name: Name
    first_year: Year = Field(alias="from")
    tonnes: Tonnes


class TagFile(FitTable):
    """A table of tag returns."""

    male: Names | None = None  # the table's codes for this sex, if it does not spell it out
    female: Names | None = None


class Sex(Section):
    """Sex-specific overrides of the species' values."""

    min_size_mm: Annotated[float, Field(gt=0, le=1000)] | None = None
    weight_a: Annotated[float, Field(gt=0)] | None = None
    weight_b: Annotated[float, Field(ge=1, le=5)] | None = None


class Assessment(Section):
    """Data and priors of the stock assessment.

    Each prior is the 95% interval of a lognormal distribution. All defaults are assumptions.
    """

    observations: FitTable | None = None
    # Not a key: the second and later files, where `observations` is a list.
    more_observations: SkipJsonSchema[list[FitTable]] = Field(
        default=[], validation_alias=_MORE_OBSERVATIONS_ALIAS, exclude=True
    )
    sizes: FitTable | None = None
    tags: TagFile | None = None
    areas: Names | None = None
    male: Sex | None = None
    female: Sex | None = None
    starts_unfished: bool = False
    effort_until: int | None = None
    exploitation: Annotated[Prior, AfterValidator(_validate_fraction_range)] = [0.05, 0.8]
    most_exploitation: Annotated[float, Field(gt=0, lt=1)] = 0.9
    projection_correlation: Annotated[float, Field(ge=0, lt=1)] = 0.0
    projections: list[Projection | None] = []
    mortality: Prior = [0.06, 0.35]
    growth_factor: Prior | None = None
    recruitment: Prior = [15.0, 1500.0]
    area_spread: Annotated[float, Field(gt=0, le=3)] = 0.7
    recruitment_memory: Annotated[float, Field(ge=0, lt=1)] = 0.5
    most_sample: Annotated[float, Field(ge=1, le=1e6)] = 200.0
    draws: Annotated[int, Field(ge=10, le=2000), BeforeValidator(coerce_integer)] = 100
    most_runs: MaxRuns = 1_500_000

    @model_validator(mode="before")
    @classmethod
    def _split_observations(cls, value: Any) -> Any:
        """Split a list of `observations` into its first file and `more_observations`."""
        if isinstance(value, dict) and isinstance(value.get("observations"), list):
            files = value["observations"]
            return value | {"observations": next(iter(files), None), _MORE_OBSERVATIONS_ALIAS: files[1:]}
        return value

    @field_serializer("observations", mode="wrap")
    def _serialize_observations(self, first: FitTable | None, serialize: SerializerFunctionWrapHandler) -> Any:
        if not self.more_observations:
            return serialize(first)
        return [serialize(table) for table in (first, *self.more_observations)]

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        if not all(self.more_observations):
            raise ValueError("each entry of observations needs a file")
        if (self.male is None) != (self.female is None):
            raise ValueError("needs male and female together")
        if self.most_exploitation <= self.exploitation[0]:
            raise ValueError("most_exploitation must be above the low end of exploitation")
        return self
