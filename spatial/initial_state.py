"""Equilibria of a replicate's reefs: the initial state, and conditioning of recruitment on a known catch.

TRITON's lobster recruitment was fitted in one productive reserve. Applied to a whole coast, it would make any real
TAC negligible, so it is scaled to sustain a catch that the user specifies.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
lazy from scipy.optimize import brentq

from habitats.errors import InputError
from local_dynamics import equilibrium
from local_dynamics.parameters import G_PER_T, PLOT_M2, STEPS_PER_YEAR, get_parameter_table
from local_dynamics.recruitment import MEAN_LOBSTER_MULTIPLIER
from management_areas.precedence import select_active_rules
from management_areas.rule_types import UNBOUNDED_YEAR, Conditioning, Reserve
from management_areas.schedule import Rules
from spatial.lobster_history import LobsterHistory
from spatial.model import SpatialModel
from spatial.random_streams import ParameterValues

_MAX_FISHING_MORTALITY = 50.0
# The settings that are 1 on parcels mapped in that state, and the optional urchin density on mapped barrens.
MAPPED_STATE_SETTINGS, BARRENS_DENSITY_SETTING = ("starts_as_barrens", "starts_as_kelp"), "starts_with_per_m2"
_BARRENS_URCHINS_G = np.asarray(get_parameter_table(start="barrens")["initial_urchins"].estimate)


def find_unique_combinations(parcel_count: int, *columns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the unique combinations of `columns` among parcels, and each parcel's index in them."""
    columns = tuple(np.broadcast_to(column, parcel_count) for column in columns)
    key = np.zeros(parcel_count, np.int64)
    for column in columns:
        if column.min() < column.max():
            key = np.unique(key * parcel_count + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    first_parcel = np.unique(key, return_index=True)[1]
    return [column[first_parcel] for column in columns], key


def _compute_annual_catch_t(legal_t: float, fishing_mortality: float) -> float:
    return float(legal_t * equilibrium.compute_step_loss(fishing_mortality) * STEPS_PER_YEAR)


class StockEquilibrium:
    """Equilibria for one set of parameter values. Biomass is in grams per plot unless a name gives another unit.

    `replicate` selects the draw of any lobster history. If it is None, the median of the draws is used.
    """

    def __init__(self, model: SpatialModel, values: ParameterValues, replicate: int | None = None) -> None:
        self._model, self._rules, self._values = model, model.rules, values
        history = model.lobsters or LobsterHistory(model.years[0])
        self.history = history.reduce_to_median() if replicate is None else history.select_replicate(replicate)
        self._parcel_count = len(model.reef_m2)
        self.plots = model.reef_m2 * values["reef_area_scale"] / PLOT_M2
        self.species = replace(model.species, lobster=model.species.lobster.with_growth_parameters(values))
        self._urchin, self._lobster = self.species.urchin, self.species.lobster
        self.growth = self._lobster.growth_matrix
        self._scales: dict[tuple[Conditioning, ...], np.ndarray] = {}
        # Only the latest result is cached, because every conditioned area requests the same one.
        self._cached_lobster_groups: tuple[tuple[int, Rules], tuple[list[np.ndarray], np.ndarray]] | None = None
        self._conditioning_solutions: dict[Conditioning, tuple[float, float]] = {}

    @cached_property
    def initial_urchins(self) -> np.ndarray:
        """Initial urchin biomass by class and parcel, with the equilibrium size distribution without predation."""
        profile = equilibrium.compute_urchins_per_recruit(np.atleast_1d(self._values["urchin_mortality"]), self._urchin)
        survey_factor = 1 if self._model.starts_as_surveyed else np.exp(self._values.get("survey_shift", 0))
        values, per_m2 = self._values, self._urchin.emergent_per_m2 @ profile
        if "initial_urchins_per_m2" in values:
            unmapped = profile * (survey_factor * values["initial_urchins_per_m2"] / per_m2)
        else:
            unmapped = equilibrium.distribute_biomass(survey_factor * values["initial_urchins"], profile)
        if MAPPED_STATE_SETTINGS[0] not in values:
            return unmapped
        on_barrens = np.maximum(unmapped, equilibrium.distribute_biomass(_BARRENS_URCHINS_G, profile))
        if BARRENS_DENSITY_SETTING in values:
            on_barrens = profile * (values[BARRENS_DENSITY_SETTING] / per_m2)
        return np.where(values[MAPPED_STATE_SETTINGS[0]] > 0.5, on_barrens, unmapped)

    def compute_initial_seaweed(self) -> np.ndarray:
        """Return the mapped or specified seaweed, or else the equilibrium from full cover under the initial urchins."""
        values, unmapped = self._values, self._compute_unmapped_seaweed()
        if MAPPED_STATE_SETTINGS[0] not in values:
            return unmapped
        is_bare, is_kelp = (values[name] > 0.5 for name in MAPPED_STATE_SETTINGS)
        return np.where(is_bare, 0, np.where(is_kelp, values["seaweed_capacity"], unmapped))

    def _compute_unmapped_seaweed(self) -> np.ndarray:
        values = self._values
        if "initial_kelp_cover_pct" in values:
            return values["seaweed_capacity"] * values["initial_kelp_cover_pct"] / 100
        if "initial_seaweed" in values:
            return values["initial_seaweed"]
        return self._compute_equilibrium_seaweed(values["seaweed_capacity"])

    def compute_initial_lobsters(self) -> np.ndarray:
        """Return the specified lobster biomass, or else the fished equilibrium with recovery in existing reserves."""
        year, mortality = self._model.years[0], self._values["lobster_mortality"]
        if "initial_lobsters" in self._values:
            profile = equilibrium.compute_unfished_per_recruit(self.growth, mortality)
            return equilibrium.distribute_biomass(self._values["initial_lobsters"], profile)
        if (starting_t := self.history.starting_t) is not None:
            per_recruit = starting_t * G_PER_T / self._area_recruits_g
            return per_recruit[:, self._rules.area] * self.mean_recruits
        starting_fishing = self.history.starting_fishing
        default_fishing = (
            self.compute_default_fishing_mortality(year)
            if starting_fishing is None
            else starting_fishing[0, self._rules.area]
        )
        fishing = self._rules.apply_effort_rules(year, default_fishing)
        for entry in self._rules.get_conditioning(year):
            fishing[self._mask_parcels(entry)] = self.solve_conditioning(entry)[1]
        closed_years = np.zeros(self._parcel_count)
        for reserve in reversed(select_active_rules(self._rules.select_by_type(Reserve), year - 1)):
            if reserve.first_year > -UNBOUNDED_YEAR:
                closed_years[reserve.zone] = year - reserve.first_year
        (mortality, min_size_mm, max_size_mm, fishing, closed_years), group_index = find_unique_combinations(
            self._parcel_count, mortality, *self._compute_legal_sizes_mm(year, self._rules), fishing, closed_years
        )
        legal_fraction = self._lobster.compute_fraction_between(min_size_mm, max_size_mm)
        stock = equilibrium.compute_lobsters_per_recruit(self.growth, mortality, fishing, legal_fraction)
        for step in range(int(closed_years.max()) * STEPS_PER_YEAR):
            next_stock = self.growth @ stock - equilibrium.compute_step_loss(mortality) * stock
            next_stock[0] += 1 / STEPS_PER_YEAR
            stock = np.where(step < closed_years * STEPS_PER_YEAR, np.maximum(next_stock, 0), stock)
        recruits = self.mean_recruits * self.compute_recruitment_scale(year)[self._rules.area]
        return stock.astype(np.float32)[:, group_index] * recruits.astype(np.float32)

    def compute_default_fishing_mortality(self, year: int) -> np.ndarray:
        """Return the rate where no rule applies: as fitted, or as conditioned, or else the parameter."""
        if (by_area := self.history.get_fishing_mortality(year)) is not None:
            return by_area[self._rules.area]
        fishing_mortality = self._values["fishing_mortality"]
        for entry in self.find_effort_conditioning(year):
            fishing_mortality = np.where(
                self._mask_parcels(entry), self.solve_conditioning(entry)[1], fishing_mortality
            )
        return fishing_mortality

    def find_effort_conditioning(self, year: int) -> list[Conditioning]:
        """Return the conditioning entries whose fishing mortality applies in `year`."""
        if "fishing_mortality" in self._model.draws:
            return []
        return [entry for entry in self._rules.get_conditioning(year) if entry.effort_first_year <= year]

    def is_fishable(self, year: int) -> np.ndarray:
        """Return False for reserves that a fitted or conditioned rate, which is that of open reef, allows for."""
        if (fitted_rates := self.history.fishing_mortality) is not None:
            return self._rules.is_open(min(year, self.history.first_year + fitted_rates.shape[1] - 1))
        is_fishable = np.ones(self._parcel_count, bool)
        for entry in self.find_effort_conditioning(year):
            is_fishable &= ~self._mask_parcels(entry) | self._rules.is_open(max(entry.first_year, self._model.years[0]))
        return is_fishable

    def compute_recruitment_scale(self, year: int) -> np.ndarray:
        """Return the multiplier of lobster recruitment in each area, which is 1 if it is not conditioned or fitted."""
        entries = tuple(self._rules.get_conditioning(year))
        if entries not in self._scales:
            scale = np.ones(len(self._rules.area_names))
            if self.history.mean_recruits_t is not None:
                recruit_g_per_t = G_PER_T * self._lobster.recruit_factor
                scale = self.history.mean_recruits_t[0] * recruit_g_per_t / self._area_recruits_g
            for entry in entries:
                factors = np.broadcast_to(self._values.get(entry.factor_name, 1), self._parcel_count)
                factor = factors[self._rules.spans[entry.areas[0], 0]]
                scale[list(entry.areas)] = self.solve_conditioning(entry)[0] * factor
            self._scales[entries] = scale
        return self._scales[entries]

    def compute_unfished_legal_biomass(self, year: int, rules: Rules) -> np.ndarray:
        """Return each parcel's unfished legal biomass under the size limits of `rules`, before recruitment scaling."""
        (mortality, min_size_mm, max_size_mm), group_index = self._group_lobster_parameters(year, rules)
        legal_fraction = self._lobster.compute_fraction_between(min_size_mm, max_size_mm)
        unfished = equilibrium.compute_lobsters_per_recruit(self.growth, mortality, 0, legal_fraction)
        return (legal_fraction * unfished).sum(axis=0)[group_index] * self.mean_recruits

    def compute_unfished_biomass(self, class_weights: np.ndarray) -> np.ndarray:
        """Return each parcel's unfished biomass weighted by `class_weights`, before recruitment scaling."""
        (mortality,), group_index = find_unique_combinations(self._parcel_count, self._values["lobster_mortality"])
        per_recruit = class_weights @ equilibrium.compute_unfished_per_recruit(self.growth, mortality)
        return per_recruit[group_index] * self.mean_recruits

    @cached_property
    def egg_weights(self) -> np.ndarray:
        """Class weights for egg production, assumed proportional to mature biomass at sizes that females reach."""
        values = self._values
        return self._lobster.compute_fraction_between(values["maturity_mm"], values["female_max_mm"])

    @cached_property
    def unfished_scale(self) -> np.ndarray:
        """The recruitment scale by year and area, lagged as the unfished legal biomass would respond to it.

        A change in recruitment takes years to reach legal size. Without the lag, biomass relative to unfished would
        jump in the year that a new conditioning period begins.
        """
        scale = np.array([self.compute_recruitment_scale(year) for year in self._model.years])
        if (scale != scale[0]).any():
            names, batch_size = ("lobster_mortality", "min_size_mm", "max_size_mm"), self._model.batch_size
            by_parcel = np.array([np.broadcast_to(self._values[name], self._parcel_count) for name in names])
            means = by_parcel.reshape(len(names), batch_size, -1).mean(axis=2).T
            for member_scale, copy_means in zip(np.hsplit(scale, batch_size), means, strict=True):
                self._apply_recruitment_lag(member_scale, *copy_means)
        return scale

    def _apply_recruitment_lag(self, scale: np.ndarray, mortality: float, low_mm: float, high_mm: float) -> None:
        """Convolve the changes in `scale` with the step response of legal biomass, in place."""
        years, legal_fraction = self._model.years, self._lobster.compute_fraction_between(low_mm, high_mm)
        step_transition = self.growth - equilibrium.compute_step_loss(mortality) * np.eye(len(legal_fraction))
        annual_transition = np.linalg.matrix_power(np.maximum(step_transition, 0), STEPS_PER_YEAR)
        stock = equilibrium.compute_lobsters_per_recruit(self.growth, mortality, 0, legal_fraction)
        equilibrium_biomass, changes = max(legal_fraction @ stock, 1e-300), np.diff(scale, axis=0, prepend=scale[:1])
        for age in range(len(years)):
            stock = annual_transition @ stock
            scale[age:] -= changes[: len(years) - age] * (legal_fraction @ stock) / equilibrium_biomass

    def solve_conditioning(self, entry: Conditioning) -> tuple[float, float]:
        """Return the recruitment scale and fishing mortality at which open reef sustains `entry.catch_t`."""
        if entry not in self._conditioning_solutions:
            self._conditioning_solutions[entry] = self._solve_conditioning(entry)
        return self._conditioning_solutions[entry]

    def compute_max_catch_t(self, year: int, area: int) -> float:
        """Return the equilibrium catch of an area's open reef at `max_fishing_mortality`."""
        max_fishing_mortality = float(self._values["max_fishing_mortality"])
        compute_legal_t = self._build_legal_biomass_function(
            year, (self._rules.area == area) & self._rules.is_open(year)
        )
        return (
            _compute_annual_catch_t(compute_legal_t(max_fishing_mortality), max_fishing_mortality)
            * self.compute_recruitment_scale(year)[area]
        )

    def _solve_conditioning(self, entry: Conditioning) -> tuple[float, float]:
        year = max(entry.first_year, self._model.years[0])
        is_fished = self._mask_parcels(entry) & self._rules.is_open(year)
        compute_legal_t = self._build_legal_biomass_function(year, is_fished)
        unfished_t = compute_legal_t(0)
        if unfished_t <= 0:
            raise InputError(
                f"{entry.key}: these areas have no legal lobsters on open reef in {year}, so "
                "no catch can be matched. Check reserves, size limits and lobster_recruitment."
            )
        fishing, unfished_fraction = entry.fishing_mortality, entry.unfished_fraction or 0
        if fishing is None:
            if compute_legal_t(_MAX_FISHING_MORTALITY) > unfished_fraction * unfished_t:
                raise InputError(
                    f"{entry.key}.unfished_share = {unfished_fraction:g} is lower than any fishing can bring the "
                    "stock. Raise it."
                )
            fishing = brentq(
                lambda rate: compute_legal_t(rate) - unfished_fraction * unfished_t,
                0,
                _MAX_FISHING_MORTALITY,
                xtol=1e-6,
            )
        return entry.catch_t / _compute_annual_catch_t(compute_legal_t(fishing), fishing), fishing

    def _build_legal_biomass_function(self, year: int, parcel_mask: np.ndarray) -> Callable[[float], float]:
        """Return the function from fishing mortality to unscaled equilibrium legal tonnes in `parcel_mask`."""
        (mortality, min_size_mm, max_size_mm), group_index = self._group_lobster_parameters(year, self._rules)
        recruits_t = np.bincount(group_index, self.mean_recruits * self.plots * parcel_mask) / G_PER_T
        has_recruits = recruits_t > 0
        mortality, recruits_t = mortality[has_recruits], recruits_t[has_recruits]
        legal_fraction = self._lobster.compute_fraction_between(min_size_mm[has_recruits], max_size_mm[has_recruits])

        def compute_legal_t(fishing: float) -> float:
            stock = equilibrium.compute_lobsters_per_recruit(self.growth, mortality, fishing, legal_fraction)
            return float((stock * legal_fraction * recruits_t).sum())

        return compute_legal_t

    @cached_property
    def _area_recruits_g(self) -> np.ndarray:
        return np.maximum(np.bincount(self._rules.area, self.mean_recruits * self.plots), 1e-30)

    @cached_property
    def mean_recruits(self) -> np.ndarray:
        """Mean annual lobster recruitment per parcel, under the equilibrium seaweed of the initial state."""
        values = self._values
        seaweed = self._compute_equilibrium_seaweed(self.compute_initial_seaweed())
        barrens = 1 - np.minimum(seaweed / values["seaweed_capacity"], 1)
        habitat = 1 - (1 - values["barrens_recruitment"]) * barrens
        recruits = values["lobster_recruitment"] * MEAN_LOBSTER_MULTIPLIER * habitat
        return np.broadcast_to(recruits, self._parcel_count)

    @cached_property
    def _initial_emergent(self) -> np.ndarray:
        return self.initial_urchins[self._urchin.is_emergent.argmax() :].sum(axis=0)

    def _compute_equilibrium_seaweed(self, seaweed: np.ndarray) -> np.ndarray:
        values = self._values
        grazed = values["grazing"] * self._initial_emergent
        rates = (values[f"seaweed_{name}"] for name in ("growth", "capacity", "supply"))
        return equilibrium.compute_equilibrium_seaweed(seaweed, grazed, *rates)

    def _mask_parcels(self, rule: Conditioning) -> np.ndarray:
        return np.isin(self._rules.area, rule.areas)

    def _compute_legal_sizes_mm(self, year: int, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        limits_mm = self._values["min_size_mm"], self._values["max_size_mm"]
        return rules.compute_legal_sizes_mm(year, *limits_mm)

    def _group_lobster_parameters(self, year: int, rules: Rules) -> tuple[list[np.ndarray], np.ndarray]:
        if self._cached_lobster_groups is None or self._cached_lobster_groups[0] != (year, rules):
            columns = self._values["lobster_mortality"], *self._compute_legal_sizes_mm(year, rules)
            self._cached_lobster_groups = (year, rules), find_unique_combinations(self._parcel_count, *columns)
        return self._cached_lobster_groups[1]
