"""Schema of the ensemble, planning, calibration, hypotheses and futures."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from kelpcast.scenario.schema.coast import HypothesisParameters
from kelpcast.scenario.schema.field_types import (
    File,
    FloatPair,
    MaxRuns,
    Name,
    Names,
    Section,
    Table,
    Year,
    ZoneTable,
    coerce_integer,
    is_table_file,
)
from kelpcast.scenario.schema.rules import OptionRules, Place
from kelpcast.scenario.schema.surveys import MoreSurveys, SeenBarrens, SurveyFile
from local_dynamics.parameters import Range
from management_areas import economics
from spatial.lobster_history import FutureRecruitment

MAX_REPLICATES = 100_000
BIOMASS_MEASURES = "urchin_t", "urchin_kg_per_m2"  # the measures that accept min_size_mm


class Ensemble(Section):
    """The replicate count and the random seed."""

    replicates: Annotated[int, Field(ge=1, le=MAX_REPLICATES), BeforeValidator(coerce_integer)] = 100
    seed: Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(coerce_integer)] = 1


class Option(OptionRules):
    """Rules that are added to the scenario's from the first year of a plan."""

    name: Name
    published_barrens_pct: dict[Annotated[str, Field(pattern=r"^\d{4}$")], float] = {}


class Planning(Section):
    """The objectives, economic values and options of a plan."""

    first_year: Year | None = Field(default=None, alias="from")
    year: Year | None = None
    areas: Names | None = None
    barrens_limit_pct: Annotated[float, Field(gt=0, le=100)] = 15.0
    stock_floor_pct: Annotated[float, Field(gt=0, le=100)] = 20.0
    probability: Annotated[float, Field(gt=0, lt=1)] = 0.8
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] = "AUD"
    price_aud_per_kg: Annotated[float, Field(ge=0, le=1e4)] = 65.0
    cost_aud_per_kg: Annotated[float, Field(ge=0, le=1e4)] = 30.0
    diver_aud_per_hour: Annotated[float, Field(ge=0, le=1e5)] = 0.0
    recreational_aud_per_kg: Annotated[float, Field(ge=0, le=1e4)] | None = None
    abalone_aud_per_ha: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    urchin_aud_per_kg: Annotated[float, Field(ge=-100, le=100)] = 0.0
    urchin_subsidy_aud_per_kg: Annotated[float, Field(ge=0, le=100)] = 0.0
    discount_rate: Annotated[float, Field(ge=0, lt=1)] = economics.DISCOUNT_RATE
    horizon_years: Annotated[int, Field(ge=1, le=1000), BeforeValidator(coerce_integer)] | None = None
    options: list[Option | None] = []


Measure = Literal[
    "barrens_cover_pct",
    "urchins_per_m2",
    "urchins_millions",
    "legal_pct_of_unfished",
    "catch_t",
    "urchin_t",
    "urchins_per_m2_on_barrens",
    "cull_t",
    "large_lobsters_per_ha",
    "urchin_kg_per_m2",
]


class Total(ZoneTable, Place):
    """An observed aggregate over an area, or a table of such observations."""

    year: Year | None = None
    measure: Measure | None = None
    min_size_mm: Annotated[float, Field(ge=0, le=1000)] | None = None
    value: Annotated[float, Field(ge=0)] | None = None
    sd: Annotated[float, Field(gt=0)] | None = None
    cv: Annotated[float, Field(gt=0, le=3)] | None = None
    fitted: bool = True

    @property
    def is_table(self) -> bool:
        return is_table_file(self.file) and self.value is None

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        self._reject_inapplicable_keys()
        for name in () if self.is_table else ("year", "measure", "value", "sd"):
            if getattr(self, name) is None:
                raise ValueError(f"{name} is missing. Add it")
        if self.cv and self.sd:
            raise ValueError("has both sd and cv. Keep one; a single total takes sd")
        if self.min_size_mm is not None and self.measure not in (None, *BIOMASS_MEASURES):
            raise ValueError('min_size_mm goes with measure = "urchin_t" or "urchin_kg_per_m2"')
        return self


class Experiment(Section):
    """A field experiment with lobsters at a known density, and a control whose urchin density was constant."""

    name: Name
    year: Year  # the year in which the experiment ended
    days: Annotated[float, Field(ge=14, le=20_000)]
    large_lobsters_per_ha: Annotated[float, Field(gt=0, le=1e5)]
    start_per_m2: Annotated[float, Field(gt=0, le=1000)]
    end_per_m2: Annotated[float, Field(ge=0, le=1000)]
    sd: Annotated[float, Field(gt=0)]
    fitted: bool = True


class Calibration(Section):
    """The observations, priors and run budget of a calibration."""

    surveys: SurveyFile | None = None
    more_surveys: list[MoreSurveys] = []
    totals: list[Total | None] = []
    barrens: list[SeenBarrens | None] = []
    experiments: list[Experiment | None] = []
    fit: dict[str, FloatPair] = {}
    until: Year | None = None
    draws: Annotated[int, Field(ge=10, le=2000)] = 400
    most_runs: MaxRuns | None = None
    search_cell_m: Annotated[float, Field(gt=0, le=1e5)] | None = None

    @model_validator(mode="after")
    def _validate_surveys(self) -> Self:
        if self.surveys is not None and self.surveys.counts != "urchins":
            raise ValueError("surveys counts urchins. Put the others in more_surveys")
        labels = [(survey.counts, survey.programme) for survey in self.more_surveys]
        if len(set(labels)) < len(labels):
            raise ValueError("two of more_surveys count the same. Give each its own programme")
        return self

    @property
    def priors(self) -> dict[str, Range]:
        return {name: (low, high) for name, (low, high) in self.fit.items()}


class Fitted(Section):
    """The files of a stored calibration."""

    draws: Table
    field: File | None = None
    sites: Table | None = None
    weights: Table | None = None
    more_sites: Table | None = None


class Hypothesis(Section):
    """An alternative operating model. It overrides only the keys that it sets."""

    name: Name
    description: Annotated[str, Field(min_length=1)]
    weight: Annotated[float, Field(gt=0)] | None = None
    answers: dict[str, Name] = {}
    parameters: HypothesisParameters = HypothesisParameters()
    fit: dict[str, FloatPair] = {}
    trust: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}


class Future(Section):
    """An alternative assumption about future conditions. It overrides only the keys that it sets."""

    name: Name
    culling_ends: Year | None = None
    mainland_rises_until: Year | None = None
    mainland_surge: Annotated[float, Field(ge=-3, le=3)] | None = None
    mainland_surge_from: Year | None = None
    future_recruitment: FutureRecruitment | None = None

    @model_validator(mode="after")
    def _validate_surge(self) -> Self:
        if (self.mainland_surge is None) != (self.mainland_surge_from is None):
            raise ValueError("needs mainland_surge and mainland_surge_from together")
        return self
