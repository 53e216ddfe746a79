"""The types of management rule.

Scenario parsing, parcel splitting, validation, aggregation, planning options, checkpoints and map outlines are all
driven by `RULE_TYPES`. A `zone` is an array of parcel indices, and `areas` are indices in `Rules.area_names`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, ClassVar, Literal, Self

import numpy as np

UNBOUNDED_YEAR = 9999
CullMeasure = Literal["rate", "tonnes", "diver_hours"]
CULL_MEASURES: tuple[CullMeasure, ...] = ("rate", "tonnes", "diver_hours")
RULE_TYPES: list[type[Rule]] = []


@dataclass(frozen=True, kw_only=True, eq=False)
class Rule:
    """In force from `first_year` to `last_year`, both included.

    Attributes:
        key: Its name in messages, with the row if it comes from a table.
        entry_key: The scenario entry that it comes from, such as `culling[2]`.
        replaces: Whether it also supersedes preceding rules that begin in the same year or later.
        tier: Its precedence, before `first_year` is considered. See `precedence.assign_tiers`.
        is_projected: Whether it extends a table past the years that the table records.
    """

    section: ClassVar[str]  # the scenario section that lists rules of this type
    is_planning_option: ClassVar[bool] = True  # whether a planning option may contain this type
    map_label: ClassVar[str] = ""  # the legend label of its zone; empty if the zone is not drawn

    key: str = ""
    first_year: int = -UNBOUNDED_YEAR
    last_year: int = UNBOUNDED_YEAR
    entry_key: str = ""
    replaces: bool = False
    tier: int = 0
    is_projected: bool = False

    def __init_subclass__(cls) -> None:
        if "section" in vars(cls):
            RULE_TYPES.append(cls)

    @property
    def scope(self) -> Hashable:
        """Equal for two rules of one kind that set the same quantity."""
        return None

    @classmethod
    def get_list_name(cls) -> str:
        """Return the last component of `section`, such as "tac"."""
        return cls.section.rpartition(".")[2]

    def aggregate_parcels(self, group: np.ndarray, reef_m2: np.ndarray) -> Self:
        """Return this rule for aggregated parcels. `group` is each original parcel's aggregated index."""
        return self


@dataclass(frozen=True, kw_only=True, eq=False)
class ZonedRule(Rule):
    """A rule that applies to the parcels whose indices are in `zone`."""

    zone: np.ndarray

    def aggregate_parcels(self, group: np.ndarray, reef_m2: np.ndarray) -> Self:
        zone, index_in_zone = np.unique(group[self.zone], return_inverse=True)
        weights = reef_m2[self.zone]
        means: dict[str, Any] = {  # area-weighted means of the per-parcel fields
            name: np.bincount(index_in_zone, value * weights) / np.bincount(index_in_zone, weights)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and name != "zone"
        }
        return replace(self, zone=zone, **means)

    def describe_rule(self, location: str) -> str:
        """Describe this rule in one sentence for a plan's report. `location` describes its zone."""
        raise NotImplementedError

    def compute_cost_aud(self, reef_ha: float) -> float:
        """Return the annual cost of applying this rule to `reef_ha` of its zone."""
        return 0


@dataclass(frozen=True)
class HarvestRule:
    """A harvest control rule that sets the TAC from a noisy index of the legal biomass on open reef."""

    index_cv: float
    max_change: float
    harvest_share: float | None = None  # TAC over the index; None keeps the first year's fraction

    def simulate_index_t(self, stock_t: float, standard_normal: float) -> float:
        """Return `stock_t` with a mean-unbiased lognormal observation error whose CV is `index_cv`."""
        log_sd = np.sqrt(np.log1p(self.index_cv**2))
        return float(stock_t * np.exp(log_sd * standard_normal - log_sd**2 / 2))

    def compute_next_tac(self, index_t: Any, initial_tac_t: float, previous: Any | None) -> tuple[Any, Any]:
        """Return this year's TAC and its target fraction of the index. `previous` is last year's result."""
        if previous is None:
            initial_fraction = np.where(index_t > 0, initial_tac_t / np.maximum(index_t, 1e-300), 0)
            return initial_tac_t, self.harvest_share or initial_fraction
        previous_tac_t, target_fraction = previous
        low_t, high_t = previous_tac_t * (1 - self.max_change), previous_tac_t * (1 + self.max_change)
        return np.clip(target_fraction * index_t, low_t, high_t), target_fraction


class Sectors(StrEnum):
    """What a TAC's entry states. Unless it states both sectors, it inherits the recreational catch."""

    TOTAL = "total"
    COMMERCIAL = "commercial"
    BOTH = "both"


@dataclass(frozen=True, kw_only=True, eq=False)
class Tac(Rule):
    """One cap on the catch of all sectors, shared by a group of areas.

    A `nested` one limits what its areas give toward a wider TAC, and adds nothing to that. As declared, the
    `total_t` of a commercial TAC excludes the recreational catch; `Rules.get_tacs` adds it.
    """

    section = "fishery.tac"
    areas: tuple[int, ...]
    total_t: float
    recreational_t: float = 0
    harvest_rule: HarvestRule | None = None
    nested: bool = False
    sectors: Sectors = Sectors.TOTAL

    @property
    def scope(self) -> Hashable:
        return self.areas

    def rescale_total(self, total_t: float) -> Tac:
        """Return this TAC with a new `total_t` and the same proportions between sectors."""
        recreational_fraction = self.recreational_t / self.total_t if self.total_t else 0
        return replace(self, total_t=total_t, recreational_t=recreational_fraction * total_t)


@dataclass(frozen=True, kw_only=True, eq=False)
class Effort(ZonedRule):
    """A fixed fishing mortality per year, which applies where no TAC does."""

    section = "fishery.effort"
    fishing_mortality: float

    def describe_rule(self, location: str) -> str:
        return f"Fishing mortality {self.fishing_mortality:g} on {location}."


@dataclass(frozen=True, kw_only=True, eq=False)
class SizeLimit(ZonedRule):
    """Legal carapace lengths. A limit of None leaves the existing one unchanged."""

    section = "fishery.size_limits"
    min_size_mm: float | None = None
    max_size_mm: float | None = None

    def describe_rule(self, location: str) -> str:
        limits_mm = {"Minimum": self.min_size_mm, "Maximum": self.max_size_mm}
        descriptions = {
            label: "none" if limit_mm >= 1000 else f"{limit_mm:g} mm"
            for label, limit_mm in limits_mm.items()
            if limit_mm
        }
        return " ".join(f"{label} size: {size}." for label, size in descriptions.items())


@dataclass(frozen=True, kw_only=True, eq=False)
class Reserve(ZonedRule):
    """A zone that is closed to lobster fishing."""

    section, map_label = "reserves", "Reserve"

    def describe_rule(self, location: str) -> str:
        return f"A new reserve on {location}."


@dataclass(frozen=True, kw_only=True, eq=False)
class Culling(ZonedRule):
    """Removal of urchins by divers: `amount` per year, in the unit that `measure` names, on accessible reef."""

    section, map_label = "culling", "Culling zone"
    name: str
    measure: CullMeasure
    amount: float
    min_size_mm: float = 0
    max_size_mm: float = np.inf
    is_effort_uniform: bool = False  # spread diver hours by reef area, not by urchins
    programme: str = ""  # the name of its entry, which `name` extends with a table's zone; `name` by default
    is_table_row: bool = False
    rescales: bool = False  # takes its zones and sizes from its programme's earlier rules

    def __post_init__(self) -> None:
        object.__setattr__(self, "programme", self.programme or self.name)

    @property
    def scope(self) -> Hashable:
        return self.programme

    def describe_rule(self, location: str) -> str:
        return f"Culling on {location}: {self.amount:,g} {self.measure.replace('_', ' ')} a year."


@dataclass(frozen=True, kw_only=True, eq=False)
class Translocation(ZonedRule):
    """A release of lobsters from outside the map, distributed over a zone at the start of each year."""

    section = "translocation"
    number: float
    size_mm: float

    def describe_rule(self, location: str) -> str:
        return f"{self.number:,g} lobsters released on {location}."


@dataclass(frozen=True, kw_only=True, eq=False)
class Conditioning(Rule):
    """A catch that `areas` sustain at equilibrium, at a fishing mortality or a fraction of unfished biomass."""

    section, is_planning_option = "fishery.conditioning", False
    areas: tuple[int, ...]
    catch_t: float
    factor_name: str = ""  # the fitted parameter, if any, that multiplies the recruitment scale
    fishing_mortality: float | None = None
    unfished_fraction: float | None = None
    effort_first_year: int = UNBOUNDED_YEAR  # from which its fishing mortality applies where no TAC or effort rule does


@dataclass(frozen=True, kw_only=True, eq=False)
class BreakEven(Rule):
    """The legal biomass density on open reef below which commercial fishing under a TAC stops."""

    section, is_planning_option = "fishery.break_even", False
    kg_per_ha: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Restoration(ZonedRule):
    """Restoration of seaweed to at least `cover` times its carrying capacity at the start of each year."""

    section, map_label = "restoration", "Restoration zone"
    cover: float
    cost_aud_per_ha: float = 0

    def describe_rule(self, location: str) -> str:
        return f"Kelp restored to {self.cover:.0%} on {location}, at {self.compute_cost_aud(1):,g} AUD per ha."

    def compute_cost_aud(self, reef_ha: float) -> float:
        return self.cost_aud_per_ha * reef_ha


@dataclass(frozen=True, kw_only=True, eq=False)
class KelpLoss(ZonedRule):
    """Loss of a fraction of the seaweed at the start of each year, as in a storm or a marine heatwave."""

    section, is_planning_option = "kelp_loss", False
    share: float | np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Predators(ZonedRule):
    """Urchin predators at a prescribed density, whose own dynamics are not simulated."""

    section, is_planning_option = "predators", False
    name: str
    per_m2: float | np.ndarray
    rate_name: str  # the parameter that holds one predator's maximum intake, in urchins per year
    half_saturation_per_m2: float
    min_size_mm: float
    max_size_mm: float
    reserve_factor: float
