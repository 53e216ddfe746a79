"""The schedule of a model's management rules: which of them apply in each year. Parcels are sorted by area."""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial, wraps
from typing import Any

import numpy as np

from habitats.errors import InputError
from management_areas.areas import WHOLE_MAP
from management_areas.cull_programmes import rescale_harvest, select_culls, select_latest_by_name
from management_areas.precedence import assign_tiers, select_active_rules
from management_areas.quota_allocation import (
    RecreationalQuota,
    TacSelection,
    allocate_sectors,
    find_recreational_quotas,
    requires_catch_weights,
    select_tacs,
)
from management_areas.rule_types import (
    UNBOUNDED_YEAR,
    BreakEven,
    Conditioning,
    Culling,
    Effort,
    Predators,
    Reserve,
    Rule,
    SizeLimit,
    Tac,
    ZonedRule,
)


def _cache_by_year[Item](method: Callable[[Rules, int], list[Item]]) -> Callable[[Rules, int], list[Item]]:
    """Cache a method's result by year on the instance, because every replicate repeats the same queries."""

    @wraps(method)
    def get_cached(rules: Rules, year: int) -> list[Item]:
        cache = vars(rules).setdefault(f"_{method.__name__}", {})
        if year not in cache:
            cache[year] = method(rules, year)
        return list(cache[year])

    return get_cached


@dataclass(frozen=True, eq=False)
class Rules:
    """All the management rules of a spatial model.

    Attributes:
        area: Each parcel's index in `area_names`.
        displace_effort: Whether a reserve's effort moves to the open reef of its area where no TAC applies.
        uses_triton_productivity: Whether the scenario allows a TAC on a stock that is not conditioned or fitted.
        undisplaced_until_year: The last year of a stored fit whose model displaced no effort. Reserves that begin by
            then keep that model.
    """

    area_names: tuple[str, ...]
    area: np.ndarray
    all_rules: tuple[Rule, ...] = ()
    displace_effort: bool = True
    uses_triton_productivity: bool = False
    undisplaced_until_year: int = -UNBOUNDED_YEAR - 1

    def select_by_type[AnyRule: Rule](self, rule_type: type[AnyRule]) -> list[AnyRule]:
        """Return the rules that are instances of `rule_type`, in their declared order."""
        cache = vars(self).setdefault("_rules_by_type", {})
        if rule_type not in cache:
            cache[rule_type] = [rule for rule in self.all_rules if isinstance(rule, rule_type)]
        return list(cache[rule_type])

    @cached_property
    def derived_cache(self) -> dict[Hashable, Any]:
        """A cache for values that are derived from these rules and shared by all replicates."""
        return {}

    def replace_type[AnyRule: Rule](self, rule_type: type[AnyRule], rules: Iterable[AnyRule] = ()) -> Rules:
        """Return a copy in which `rules` replace every rule of `rule_type`."""
        return replace(self, all_rules=(*(rule for rule in self.all_rules if not isinstance(rule, rule_type)), *rules))

    def aggregate_parcels(self, group: np.ndarray, reef_m2: np.ndarray) -> Rules:
        """Return the rules for aggregated parcels. Each `group` must lie in one area and one set of zones."""
        area = self.area[np.unique(group, return_index=True)[1]]
        return replace(
            self, area=area, all_rules=tuple(rule.aggregate_parcels(group, reef_m2) for rule in self.all_rules)
        )

    @property
    def has_areas(self) -> bool:
        """False if the whole map is the only area."""
        return self.area_names != (WHOLE_MAP,)

    @cached_property
    def spans(self) -> np.ndarray:
        """The half-open range of parcel indices of each area, with shape (area_count, 2)."""
        edges = np.searchsorted(self.area, np.arange(len(self.area_names) + 1))
        return np.column_stack([edges[:-1], edges[1:]])

    @cached_property
    def tac_groups(self) -> list[tuple[int, ...]]:
        return sorted({tac.areas for tac in self.select_by_type(Tac)})

    @cached_property
    def cull_names(self) -> list[str]:
        return list(dict.fromkeys(cull.name for cull in self.select_by_type(Culling)))

    def format_group_name(self, areas: Iterable[int]) -> str:
        """Join the names of `areas` with "+"."""
        return "+".join(self.area_names[area] for area in areas)

    def append_rules(self, added_rules: Iterable[Rule]) -> Rules:
        """Return these rules followed by `added_rules`, as if a scenario listed them in that order."""
        rules = list(self.all_rules)
        for rule in assign_tiers(self.all_rules, added_rules):
            if isinstance(rule, Culling) and rule.rescales:
                rules += rescale_harvest(rule, [other for other in rules if isinstance(other, Culling)])
            else:
                rules.append(rule)
        return replace(self, all_rules=tuple(rules))

    def override_from_year(self, new_rules: Rules, first_year: int) -> Rules:
        """Append `new_rules`, which replace these rules from `first_year` to the end of the run."""
        return self.append_rules(
            replace(rule, first_year=max(rule.first_year, first_year), replaces=True) for rule in new_rules.all_rules
        )

    def has_later_entry(self, rule_type: type[Rule], year: int) -> bool:
        """Whether an entry of `rule_type` from `year` needs `replaces` to hold to the end of the run."""
        competitors = self.select_by_type(rule_type) + (self.select_by_type(Effort) if rule_type is Tac else [])
        return any(rule.first_year >= year and not rule.is_projected for rule in competitors)

    @_cache_by_year
    def get_year_signature(self, year: int) -> list[object]:
        """Return a value that is equal for two years whose rules differ at most in their TACs' tonnes."""
        tacs = [(tac.areas, tac.nested) for tac in self.get_tacs(year)]
        return [*self.get_zoned_rules(year), tacs, self.get_break_even_kg_per_ha(year)]

    @_cache_by_year
    def get_tacs(self, year: int) -> list[Tac]:
        """Return the year's TACs with both sectors' tonnes, caps last.

        Any quota of `find_divided_quotas` is divided equally among its areas here. A simulation divides it by catch.
        """
        return self.allocate_tacs(year, np.ones(len(self.area_names)))

    def allocate_tacs(self, year: int, catch_weights: np.ndarray) -> list[Tac]:
        """Return `get_tacs(year)`, dividing shared recreational catch by `catch_weights`, of shape (area_count,)."""
        return allocate_sectors(self._select_tacs(year), self._find_recreational_quotas(year), catch_weights)

    @_cache_by_year
    def find_divided_quotas(self, year: int) -> list[RecreationalQuota]:
        """Return the recreational quotas that are stated for several areas together and inherited by fewer."""
        selection = self._select_tacs(year)
        return [quota for quota in self._find_recreational_quotas(year) if requires_catch_weights(quota, selection)]

    @_cache_by_year
    def _find_recreational_quotas(self, year: int) -> list[RecreationalQuota]:
        return find_recreational_quotas(self.select_by_type(Tac), year)

    def _select_tacs(self, year: int) -> TacSelection:
        if (key := (TacSelection, year)) not in self.derived_cache:
            tacs = [
                tac
                for tac in select_active_rules(self.select_by_type(Tac), year)
                if not self._is_replaced_by_effort(tac, year)
            ]
            is_established_cap = partial(self._is_established_cap, year)
            self.derived_cache[key] = select_tacs(tacs, year, self.area_names, is_established_cap)
        return self.derived_cache[key]

    def _is_established_cap(self, year: int, tac: Tac) -> bool:
        """Whether `tac` is declared `nested`, or was a cap inside a wider TAC in any year before `year`."""
        if tac.nested:
            return True
        for earlier_year in sorted(
            {rule.first_year for rule in self.select_by_type(Tac) if tac.first_year <= rule.first_year < year}
        ):
            with suppress(InputError):  # a year before the run is not checked
                if tac in self._select_tacs(earlier_year).caps:
                    return True
        return False

    def _is_replaced_by_effort(self, tac: Tac, year: int) -> bool:
        """Whether effort rules of higher precedence cover its areas. Covering only part of their reef is an error."""
        efforts = [
            effort
            for effort in select_active_rules(self.select_by_type(Effort), year)
            if (effort.tier, effort.first_year) > (tac.tier, tac.first_year)
            and np.isin(self.area[effort.zone], tac.areas).any()
        ]
        if not efforts or tac.is_projected:
            return bool(efforts)
        tac_parcels = np.flatnonzero(np.isin(self.area, tac.areas))
        later_tacs = select_active_rules(self.select_by_type(Tac), year)
        later_areas = [
            area
            for other in later_tacs
            if (other.tier, other.first_year) > (tac.tier, tac.first_year)
            for area in other.areas
        ]
        is_covered = np.isin(tac_parcels, np.concatenate([effort.zone for effort in efforts]))
        if not (is_covered | np.isin(self.area[tac_parcels], later_areas)).all():
            raise InputError(
                f"{tac.key} is one TAC for areas {self.format_group_name(tac.areas)}, and {efforts[0].key} "
                f"replaces it on only part of their reef in {year}. Cover all of it, or end the TAC with `to`."
            )
        return True

    def get_break_even_kg_per_ha(self, year: int) -> float:
        return max((rule.kg_per_ha for rule in select_active_rules(self.select_by_type(BreakEven), year)), default=0)

    @_cache_by_year
    def get_conditioning(self, year: int) -> list[Conditioning]:
        """Return the entries in force and not replaced by later ones. A group is replaced only as a whole."""
        selected: list[Conditioning] = []
        for entry in select_active_rules(self.select_by_type(Conditioning), year)[::-1]:
            overlapping = [other for other in selected if set(other.areas) & set(entry.areas)]
            uncovered_areas = set(entry.areas).difference(*(other.areas for other in overlapping))
            if not overlapping:
                selected.append(entry)
            elif uncovered_areas or any(other.first_year == entry.first_year for other in overlapping):
                area_name = self.area_names[min(set(overlapping[0].areas) & set(entry.areas))]
                raise InputError(
                    f"{entry.key} and {overlapping[0].key} both cover area {area_name!r} in {year}. Replace the first "
                    "in all its areas, from a later year."
                )
        return selected[::-1]

    @_cache_by_year
    def get_culls(self, year: int) -> list[Culling]:
        return select_culls(self.select_by_type(Culling), year)

    @_cache_by_year
    def get_predators(self, year: int) -> list[Predators]:
        return select_latest_by_name(self.select_by_type(Predators), year)

    @_cache_by_year
    def get_zoned_rules(self, year: int) -> list[ZonedRule]:
        """Return the zoned rules that apply in `year`, in ascending precedence."""
        return select_active_rules(self.select_by_type(ZonedRule), year)

    def is_open(self, year: int) -> np.ndarray:
        """Return whether each parcel is outside every reserve in `year`."""
        is_open = np.ones(len(self.area), bool)
        for reserve in select_active_rules(self.select_by_type(Reserve), year):
            is_open[reserve.zone] = False
        return is_open

    def compute_legal_sizes_mm(
        self, year: int, min_size_mm: np.ndarray, max_size_mm: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each parcel's minimum and maximum legal size: the arguments, except where a rule overrides them."""
        lower_limits_mm, upper_limits_mm = (
            np.full(len(self.area), default_mm, float) for default_mm in (min_size_mm, max_size_mm)
        )
        for limit in select_active_rules(self.select_by_type(SizeLimit), year):
            for sizes_mm, size_mm in (lower_limits_mm, limit.min_size_mm), (upper_limits_mm, limit.max_size_mm):
                if size_mm is not None:
                    sizes_mm[limit.zone] = size_mm
        return lower_limits_mm, upper_limits_mm

    def apply_effort_rules(self, year: int, fishing_mortality: np.ndarray) -> np.ndarray:
        """Return each parcel's `fishing_mortality` after effort rules, ignoring TACs and reserves."""
        per_year = np.full(len(self.area), fishing_mortality, float)
        for effort in select_active_rules(self.select_by_type(Effort), year):
            per_year[effort.zone] = effort.fishing_mortality
        return per_year

    def compute_fishing_mortality(
        self,
        year: int,
        default: np.ndarray,
        reef_m2: np.ndarray,
        max_fishing_mortality: float,
        is_fishable: np.ndarray | bool = True,
    ) -> np.ndarray:
        """Return each parcel's fishing mortality where no TAC applies, with effort displaced from reserves.

        Args:
            year: The calendar year.
            default: Fishing mortality per year where no effort rule applies; a scalar or shape (parcel_count,).
            reef_m2: Reef area, with shape (parcel_count,).
            max_fishing_mortality: The fishing mortality above which displaced effort is not added.
            is_fishable: False for parcels that `default` already treats as closed, which have no effort to displace.
        """
        undisplaced = self.apply_effort_rules(year, default)
        on_open_reef = undisplaced * self.is_open(year)
        if not self.displace_effort:
            return on_open_reef
        has_effort_rule = np.isfinite(self.apply_effort_rules(year, np.array(np.nan)))
        displaced = (undisplaced - on_open_reef) * (is_fishable | has_effort_rule)
        for reserve in select_active_rules(self.select_by_type(Reserve), year):
            if reserve.first_year <= self.undisplaced_until_year:
                displaced[reserve.zone] = 0
        displaced_effort, open_effort = (np.bincount(self.area, rate * reef_m2) for rate in (displaced, on_open_reef))
        factor = 1 + np.divide(displaced_effort, open_effort, out=np.zeros(len(open_effort)), where=open_effort > 0)
        return np.maximum(on_open_reef, np.minimum(on_open_reef * factor[self.area], max_fishing_mortality))
