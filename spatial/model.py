"""The spatial model: the inputs of a replicate as per-parcel arrays, with the model's hypotheses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from local_dynamics.parameters import STEPS_PER_YEAR, HollingType, Range
from local_dynamics.species import TASMANIA, Species
from management_areas.rule_types import UNBOUNDED_YEAR, Culling, ZonedRule
from management_areas.schedule import Rules
from spatial.dispersal import DispersalNodes, ZoneConnectivity
from spatial.lobster_history import LobsterHistory
from spatial.movement import Neighbours
from spatial.random_fields import FieldKnots
from spatial.recruitment import ExternalSupply, Temperature

# A fixed number, a uniform range, or a value per parcel.
Setting = float | Range | np.ndarray


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One operating model. The weights of a spatial model's hypotheses sum to 1."""

    name: str
    description: str
    weight: float
    weight_source: str
    holling: HollingType
    settings: Mapping[str, Setting]
    draws: Mapping[str, np.ndarray]
    anchors: Mapping[str, FieldKnots] = field(default_factory=dict)
    answers: Mapping[str, str] = field(default_factory=dict)  # its answer to each open question


def assign_hypothesis_index(replicate: int, weights: tuple[float, ...]) -> int:
    """Return the index of the hypothesis for `replicate`, which does not depend on the number of replicates."""
    return int(_apportion_replicates(weights, 2 ** max(replicate.bit_length(), 8))[replicate])


@lru_cache(16)
def _apportion_replicates(weights: tuple[float, ...], replicate_count: int) -> np.ndarray:
    """Assign hypotheses to replicates by the Sainte-Laguë method, constrained by the upper quota.

    Any prefix of the replicates is therefore divided in proportion to `weights`, to within about one replicate.
    """
    fractions, assigned_counts, hypothesis_indices = np.array(weights) / sum(weights), np.zeros(len(weights)), []
    for total_count in range(1, replicate_count + 1):
        divisors = np.where(
            assigned_counts < fractions * total_count + 1e-9, ((assigned_counts + 0.5) / fractions).round(9), np.inf
        )
        hypothesis_indices.append(divisors.argmin())
        assigned_counts[hypothesis_indices[-1]] += 1
    return np.array(hypothesis_indices)


LOBSTER_DRAW = "lobster_draw"  # the lobster draw on which an urchin calibration draw is conditioned


class ReportedZones(NamedTuple):
    """Reporting zones. `overlap_fractions[zone, parcel]` is the fraction of the parcel's reef in the zone."""

    names: tuple[str, ...]
    overlap_fractions: csr_array


@dataclass(frozen=True, eq=False)
class SpatialModel:
    """The geometry, management rules, forcing and parameters of a scenario. Arrays are by parcel unless noted."""

    years: range
    map_years: tuple[int, ...]
    rules: Rules
    reef_m2: np.ndarray
    cell: np.ndarray  # index among the reef cells
    longitude: np.ndarray
    latitude: np.ndarray
    depth_fit: np.ndarray
    exposure: np.ndarray
    neighbours: Neighbours
    urchin_routes: DispersalNodes | ZoneConnectivity | None
    lobster_routes: DispersalNodes | None
    mainland: ExternalSupply
    temperature: Temperature | None
    holling: HollingType
    settings: Mapping[str, Setting]
    species: Species = TASMANIA
    crowds_on_emergent: bool = False
    starts_as_surveyed: bool = False
    has_lobster_detection_model: bool = False  # whether any hypothesis models divers' detection of lobsters
    # Fitted values, which replace settings of the same name. Each replicate takes one row.
    draws: Mapping[str, np.ndarray] = field(default_factory=dict)
    anchors: Mapping[str, FieldKnots] = field(default_factory=dict)  # the knots of each random field in `draws`
    lobsters: LobsterHistory | None = None
    stock_indices: np.ndarray | None = None  # by replicate; see `ensemble_design.assign_lobster_stocks`
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)  # parcel indices of each survey region
    zones: ReportedZones | None = None
    # If any, `holling`, `settings` and `draws` are those of the highest weight, for checks and approximations.
    hypotheses: tuple[Hypothesis, ...] = ()
    has_interleaved_hypotheses: bool = (
        False  # whether the scenario has hypotheses, even if this model is only one of them
    )
    batch_size: int = 1  # the batch size; see `spatial.batching`
    steps_per_year: int = STEPS_PER_YEAR  # reduced only during a fit's search

    def apply_hypothesis(self, hypothesis: Hypothesis) -> SpatialModel:
        """Return the model with the parameters of `hypothesis`, and no alternative hypotheses."""
        overrides = {name: getattr(hypothesis, name) for name in ("holling", "settings", "draws", "anchors")}
        return replace(self, **overrides, hypotheses=())

    def get_neighbours(self, year: int, rules: Rules | None = None) -> Neighbours:
        """Return the links for lobster movement in `year`, under `rules` or else the model's rules.

        A parcel's pieces move lobsters as one until a rule treats them differently. So a zone changes
        nothing before its rule begins, or in a plan's other options.
        """
        if self.neighbours.origins is None:
            return self.neighbours
        rules = rules or self.rules
        cached_rules, by_first_year = self._neighbour_cache[0]
        if cached_rules is not rules:
            by_first_year = self._schedule_neighbours(rules)
            self._neighbour_cache[0] = rules, by_first_year
        return next(links for first_year, links in reversed(by_first_year.items()) if first_year <= year)

    @cached_property
    def _neighbour_cache(self) -> list[tuple[Rules | None, dict[int, Neighbours]]]:
        """A single-entry cache, because a simulation calls `get_neighbours` every year."""
        return [(None, {})]

    def _schedule_neighbours(self, rules: Rules) -> dict[int, Neighbours]:
        assert self.neighbours.origins is not None
        origin = self.neighbours.origins.parcel
        group = np.unique(origin, return_inverse=True)[1]
        groups = {-UNBOUNDED_YEAR: group}
        for rule in sorted(rules.select_by_type(ZonedRule), key=lambda rule: rule.first_year):
            if isinstance(rule, Culling) and not rule.amount:
                continue
            inside_count = np.bincount(group[rule.zone], minlength=len(group))
            if np.any((inside_count > 0) & (inside_count < np.bincount(group, minlength=len(group)))):
                is_inside = np.bincount(rule.zone, minlength=len(group)) > 0
                group = groups[rule.first_year] = np.unique(2 * group + is_inside, return_inverse=True)[1]
        return {year: self.neighbours.merge_subparcel_links(group) for year, group in groups.items()}

    def get_hypothesis_index(self, replicate: int) -> int:
        weights = tuple(hypothesis.weight for hypothesis in self.hypotheses)
        return assign_hypothesis_index(int(replicate), weights) if weights else 0

    def select_replicate(self, replicate: int) -> SpatialModel:
        """Return the model under the hypothesis that is assigned to `replicate`."""
        if not self.hypotheses:
            return self
        return self.apply_hypothesis(self.hypotheses[self.get_hypothesis_index(replicate)])

    @property
    def fitted_draws(self) -> dict[str, np.ndarray]:
        """The posterior draws of both the lobster assessment and the urchin calibration."""
        return {**(self.lobsters.biology if self.lobsters else {}), **self.draws}

    def get_draw_index(self, replicate: int) -> int:
        """Return the row of `draws` for `replicate`.

        With interleaved hypotheses, each pass through the rows is shifted by one, or some rows would never be used.
        """
        row_count = max((len(column) for column in self.draws.values()), default=1)
        return (replicate + self.has_interleaved_hypotheses * (replicate // row_count)) % row_count

    def get_lobster_draw_index(self, replicate: int) -> int:
        """Return the index of the replicate's lobster draw, which the caller reduces modulo the number of draws."""
        replicate_model = self.select_replicate(replicate)
        if (paired_indices := replicate_model.draws.get(LOBSTER_DRAW)) is None:
            return self.get_stock_index(replicate)
        return int(paired_indices[replicate_model.get_draw_index(replicate)])

    def get_stock_index(self, replicate: int) -> int:
        """Return the index of the replicate whose lobster random streams `replicate` uses."""
        if self.stock_indices is None or not len(self.stock_indices):
            return replicate
        if replicate < len(self.stock_indices):
            return int(self.stock_indices[replicate])
        # Without a shift in each pass through the draws, a hypothesis could receive only some of them.
        assert self.lobsters is not None and self.lobsters.mean_recruits_t is not None
        draw_count = len(self.lobsters.mean_recruits_t)
        pass_index = replicate // draw_count
        return pass_index * draw_count + (replicate + pass_index) % draw_count

    def unpair_lobster_draws(self) -> SpatialModel:
        """Return the model in which replicate n uses lobster draw n."""

        def drop_pairing(owner: Any) -> Any:
            return replace(owner, draws={name: column for name, column in owner.draws.items() if name != LOBSTER_DRAW})

        return replace(drop_pairing(self), stock_indices=None, hypotheses=tuple(map(drop_pairing, self.hypotheses)))

    def get_draw(self, replicate: int) -> dict[str, Any]:
        """Return the fitted parameter values of `replicate`, from both the assessment and the calibration."""
        replicate_model, lobster_draws = (
            self.select_replicate(replicate),
            self.lobsters.biology if self.lobsters else {},
        )
        row, lobster_index = (
            replicate_model.get_draw_index(replicate),
            replicate_model.get_lobster_draw_index(replicate),
        )
        biology = {name: column[lobster_index % len(column)] for name, column in lobster_draws.items()}
        return biology | {name: column[row] for name, column in replicate_model.draws.items()}

    def reduce_to_median(self) -> SpatialModel:
        """Return a model without draws or hypotheses, with each fitted scalar fixed at its posterior median."""
        medians = {name: float(np.median(draws)) for name, draws in self.fitted_draws.items() if draws.ndim == 1}
        lobsters = self.lobsters and replace(self.lobsters.reduce_to_median(), biology={})
        settings = {**self.settings, **medians}
        return replace(self, settings=settings, draws={}, lobsters=lobsters, hypotheses=())

    @property
    def has_patches(self) -> bool:
        return bool(np.max(self.settings["patch_m2_per_urchin"]) > 0)

    @property
    def cell_count(self) -> int:
        return int(self.cell.max()) + 1
