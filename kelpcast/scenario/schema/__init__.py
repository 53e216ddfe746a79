"""Pydantic models of a scenario file in format 2. Paths are relative to that file."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, model_validator

from kelpcast.scenario.migrations import SCENARIO_FORMAT, migrate_scenario
from kelpcast.scenario.schema.coast import (
    INITIAL_LIMITS,
    MAX_YEARS,
    Areas,
    Connectivity,
    Habitat,
    Initial,
    Larvae,
    Parameters,
    Temperature,
    Time,
    Tracks,
)
from kelpcast.scenario.schema.field_types import (
    MAX_TONNES,
    Layer,
    MapOptions,
    Name,
    Section,
    Zones,
    ZoneTable,
    coerce_integer,
    is_table_file,
    parse_number_or_range,
)
from kelpcast.scenario.schema.lobsters import Assessment, Lobsters
from kelpcast.scenario.schema.rules import (
    DIVER_DEPTH_M,
    FISHERY_PARAMETERS,
    PREDATION_RATE_LIMITS,
    Conditioning,
    Culling,
    Dated,
    Fishery,
    Place,
    Predators,
    Tac,
    TopRules,
    Zone,
)
from kelpcast.scenario.schema.species import Species
from kelpcast.scenario.schema.studies import (
    BIOMASS_MEASURES,
    Calibration,
    Ensemble,
    Experiment,
    Fitted,
    Future,
    Hypothesis,
    Option,
    Planning,
    Total,
)
from kelpcast.scenario.schema.surveys import (
    DEFAULT_TRANSECT_M2,
    Barrens,
    MoreSurveys,
    SeenBarrens,
    StartingBarrens,
    StartingSurveys,
    SurveyFile,
)
from local_dynamics.parameters import Parameter, Range
from spatial.parameters import get_spatial_parameter_table

__all__ = [
    "BIOMASS_MEASURES",
    "DEFAULT_TRANSECT_M2",
    "DIVER_DEPTH_M",
    "FISHERY_PARAMETERS",
    "INITIAL_LIMITS",
    "MAX_TONNES",
    "MAX_YEARS",
    "Assessment",
    "Barrens",
    "Conditioning",
    "Connectivity",
    "Culling",
    "Dated",
    "Ensemble",
    "Experiment",
    "Fishery",
    "Future",
    "Habitat",
    "Hypothesis",
    "Layer",
    "Lobsters",
    "MapOptions",
    "MoreSurveys",
    "Option",
    "Place",
    "Planning",
    "Predators",
    "Scenario",
    "Section",
    "SeenBarrens",
    "StartingBarrens",
    "StartingSurveys",
    "SurveyFile",
    "Tac",
    "Temperature",
    "Time",
    "Total",
    "Tracks",
    "Zone",
    "ZoneTable",
    "Zones",
    "is_table_file",
    "parse_number_or_range",
]


def _validate_format(format_version: int) -> int:
    if format_version != SCENARIO_FORMAT:
        raise ValueError(f"this version reads formats 1 to {SCENARIO_FORMAT}. Upgrade kelpcast for a later one")
    return format_version


MAX_HYPOTHESES = 200


def _validate_hypothesis_count(entries: Any) -> Any:
    if isinstance(entries, list) and len(entries) > MAX_HYPOTHESES:
        raise ValueError(
            f"there are {len(entries):,}, and the limit is {MAX_HYPOTHESES}. For many values of "
            "one parameter, give it a range"
        )
    return entries


class Scenario(TopRules):
    """A validated scenario. Its fields are the top-level keys of the file."""

    format: Annotated[int, AfterValidator(_validate_format), BeforeValidator(coerce_integer)] = SCENARIO_FORMAT
    name: Name
    caution: str | None = None
    assumptions: list[str] = []
    time: Time
    habitat: Habitat
    areas: Areas | None = None
    zones: Zones | None = None
    species: Species = Species()
    initial: Initial = Initial()
    fishery: Fishery = Fishery()
    lobsters: Lobsters = Lobsters()
    assessment: Assessment = Assessment()
    larvae: Larvae = Larvae()
    temperature: Temperature | None = None
    parameters: Parameters = Parameters()
    planning: Planning = Planning()
    calibration: Calibration = Calibration()
    fitted: Fitted | None = None
    counterfactual: bool = False
    hypotheses: Annotated[list[Hypothesis | None], BeforeValidator(_validate_hypothesis_count)] = []
    hypothesis: Name | None = None
    futures: list[Future | None] = []
    future: Name | None = None
    ensemble: Ensemble = Ensemble()

    @model_validator(mode="before")
    @classmethod
    def _migrate_format(cls, raw: Any) -> Any:
        return migrate_scenario(raw) if isinstance(raw, dict) else raw

    @property
    def parameter_definitions(self) -> dict[str, Parameter]:
        """Each parameter's definition, with the defaults and limits for this functional response and these species."""
        return get_spatial_parameter_table(self.parameters.holling, self.species.build_species())

    @property
    def fittable_limits(self) -> dict[str, Range]:
        """The limits of each parameter that a calibration can fit, including one factor per conditioning entry."""
        limits = {name: definition.limits for name, definition in self.parameter_definitions.items()}
        limits |= {entry.rate_name: PREDATION_RATE_LIMITS for entry in self.predators if entry}
        periods = range(1, len(self.fishery.conditioning) + 1)
        return limits | {f"conditioning_{period}": (0.01, 100) for period in periods}


class ScenarioWithoutMap(Scenario):
    """A scenario that needs no habitat map, which is sufficient for a stock assessment by area."""

    habitat: Any = None
    areas: None = None
