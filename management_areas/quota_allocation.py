"""The TACs that apply in a year, and the division of each one, and of its catch, between the sectors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from habitats.errors import InputError
from management_areas.precedence import select_active_rules
from management_areas.rule_types import Sectors, Tac


class TacSelection(NamedTuple):
    """Disjoint TACs that stand alone, and disjoint caps inside them. Both are in ascending precedence."""

    standalone: list[Tac]
    caps: list[Tac]


class RecreationalQuota(NamedTuple):
    """The `tonnes` that `areas` share, as stated by the entry `source`."""

    source: Tac
    areas: tuple[int, ...]
    tonnes: float


def _get_rank(tac: Tac) -> tuple[int, int, bool]:
    """A TAC for one year alone, such as a recorded catch, outranks a standing one that begins with it."""
    return tac.tier, tac.first_year, tac.first_year == tac.last_year


def _overlaps(tac: Tac, other: Tac) -> bool:
    return not set(tac.areas).isdisjoint(other.areas)


def _is_inside(tac: Tac, other: Tac) -> bool:
    return set(tac.areas) < set(other.areas)


def select_tacs(
    tacs: Sequence[Tac], year: int, area_names: Sequence[str], is_established_cap: Callable[[Tac], bool]
) -> TacSelection:
    """Resolve the TACs in force in `year`, from highest precedence to lowest.

    A TAC is replaced only if TACs of higher precedence cover all its areas. If they cover part of them, they become
    caps inside it. An older TAC inside a newer, wider one remains as a cap if `is_established_cap` holds for it.
    """
    standalone: list[Tac] = []
    caps: list[Tac] = []

    def build_overlap_error(tac: Tac, other: Tac) -> InputError:
        area_name = area_names[min(set(tac.areas) & set(other.areas))]
        return InputError(
            f"{tac.key} and {other.key} both cover area {area_name!r} in {year}. End the first with `to`, or replace "
            "it in all its areas from a later year, or with replaces = true."
        )

    def is_replaced(tac: Tac, overlapping: list[Tac]) -> bool:
        is_covered = set(tac.areas) <= {area for other in overlapping for area in other.areas}
        return is_covered and all(_get_rank(other) > _get_rank(tac) for other in overlapping)

    for tac in sorted(select_active_rules(tacs, year), key=lambda tac: (_get_rank(tac), -len(tac.areas)))[::-1]:
        overlapping = [other for other in standalone if _overlaps(tac, other)]
        overlapping_caps = [cap for cap in caps if _overlaps(tac, cap)]
        if not overlapping:
            standalone.append(tac)
        elif _is_inside(tac, overlapping[0]) and (
            _get_rank(tac)[:2] == _get_rank(overlapping[0])[:2] or is_established_cap(tac)
        ):
            if not overlapping_caps:
                caps.append(tac)
            elif not is_replaced(tac, overlapping_caps):
                raise build_overlap_error(tac, overlapping_caps[0])
        elif is_replaced(tac, overlapping) and not any(
            other.nested and _is_inside(other, tac) for other in overlapping
        ):
            continue
        elif all(_is_inside(other, tac) for other in overlapping) and not overlapping_caps:
            caps += overlapping
            standalone = [*(other for other in standalone if other not in overlapping), tac]
        elif not tac.is_projected:
            raise build_overlap_error(tac, overlapping[0])
    return TacSelection(standalone[::-1], caps[::-1])


def find_recreational_quotas(tacs: Sequence[Tac], year: int) -> list[RecreationalQuota]:
    """Return the recreational catch that TACs inherit in `year` if they do not state their own.

    Each area takes it from the entry of highest precedence that states one, or else from the last to have ended.
    """
    sources = [tac for tac in tacs if tac.sectors is Sectors.BOTH and tac.first_year <= year]
    sources.sort(key=lambda tac: (min(tac.last_year, year), _get_rank(tac), -len(tac.areas)), reverse=True)
    quotas: list[RecreationalQuota] = []
    assigned_areas: set[int] = set()
    for source in sources:
        if areas := tuple(area for area in source.areas if area not in assigned_areas):
            assigned_t = sum(quota.tonnes for quota in quotas if set(quota.areas) <= set(source.areas))
            quotas.append(RecreationalQuota(source, areas, max(source.recreational_t - assigned_t, 0)))
            assigned_areas.update(areas)
    return [quota for quota in quotas if quota.tonnes]


def _is_divided_by_tonnes(quota: RecreationalQuota, selection: TacSelection) -> bool:
    """Whether standalone TACs for all sectors cover the quota's areas, and no commercial cap lies among them."""
    all_sector_areas = {area for tac in selection.standalone if tac.sectors is Sectors.TOTAL for area in tac.areas}
    commercial_areas = {area for cap in selection.caps if cap.sectors is Sectors.COMMERCIAL for area in cap.areas}
    return set(quota.areas) <= all_sector_areas - commercial_areas


def requires_catch_weights(quota: RecreationalQuota, selection: TacSelection) -> bool:
    """Whether a TAC inherits only part of `quota`, so that the distribution of catch among its areas matters."""
    heirs = [tac for tac in selection.standalone if tac.sectors is not Sectors.BOTH]
    heirs += [cap for cap in selection.caps if cap.sectors is Sectors.COMMERCIAL]
    is_divided = any(0 < len(set(tac.areas) & set(quota.areas)) < len(quota.areas) for tac in heirs)
    return is_divided and not _is_divided_by_tonnes(quota, selection)


def allocate_sectors(
    selection: TacSelection, quotas: Sequence[RecreationalQuota], catch_weights: np.ndarray
) -> list[Tac]:
    """Return the selected TACs, caps last, with `total_t` for all sectors and `recreational_t` its recreational part.

    Args:
        selection: The TACs as declared.
        quotas: The recreational catch that they inherit.
        catch_weights: Positive weights, with shape (area_count,), that divide a quota among its areas.
    """
    tonnes_weights = np.zeros(len(catch_weights))
    for tac in selection.standalone:
        tonnes_weights[list(tac.areas)] = max(tac.total_t, 1e-12) / len(tac.areas)

    def get_inherited_t(tac: Tac, quota: RecreationalQuota) -> float:
        if not (inherited_areas := [area for area in quota.areas if area in tac.areas]):
            return 0
        weights = tonnes_weights if _is_divided_by_tonnes(quota, selection) else catch_weights
        return quota.tonnes * float(weights[inherited_areas].sum() / weights[list(quota.areas)].sum())

    def allocate_tac(tac: Tac, is_cap: bool) -> Tac:
        if tac.sectors is Sectors.BOTH or (is_cap and tac.sectors is Sectors.TOTAL):
            return replace(tac, nested=is_cap)
        recreational_t = sum(get_inherited_t(tac, quota) for quota in quotas)
        total_t = tac.total_t + recreational_t if tac.sectors is Sectors.COMMERCIAL else tac.total_t
        return replace(tac, nested=is_cap, total_t=total_t, recreational_t=min(recreational_t, total_t))

    return [allocate_tac(tac, tac in selection.caps) for tac in (*selection.standalone, *selection.caps)]


def compute_recreational_catch(tacs: Sequence[Tac], catch_t: np.ndarray, has_break_even: bool) -> np.ndarray:
    """Return the recreational part of each area's catch, in tonnes.

    The sectors share a TAC's catch, and any shortfall, in proportion to their tonnes, except that neither exceeds a
    cap of its own. Under a break-even rule, the shortfall is the commercial sector's alone.

    Args:
        tacs: The year's TACs, as `allocate_sectors` returns them.
        catch_t: The catch of all sectors, with shape (area_count,).
        has_break_even: Whether commercial boats stop at a loss in this year.
    """
    recreational_t = np.zeros(len(catch_t))

    def get_recreational_fraction(tac: Tac) -> float:
        denominator_t = max(catch_t[list(tac.areas)].sum(), tac.recreational_t) if has_break_even else tac.total_t
        return tac.recreational_t / denominator_t if denominator_t else 0

    def distribute_tonnes(tonnes: float, areas: list[int]) -> None:
        if area_total_t := catch_t[areas].sum():
            recreational_t[areas] = catch_t[areas] * np.clip(tonnes / area_total_t, 0, 1)

    for tac in (tac for tac in tacs if not tac.nested):
        fraction, uncapped_areas = get_recreational_fraction(tac), list(tac.areas)
        remaining_t = fraction * catch_t[uncapped_areas].sum()
        for cap in (cap for cap in tacs if _is_inside(cap, tac) and cap.sectors is not Sectors.TOTAL):
            cap_catch_t = catch_t[list(cap.areas)].sum()
            above_commercial_cap_t = cap_catch_t - (cap.total_t - cap.recreational_t)
            cap_recreational_t = max(fraction * cap_catch_t, above_commercial_cap_t)
            if cap.sectors is Sectors.BOTH:
                cap_recreational_t = min(cap_recreational_t, cap.recreational_t)
            distribute_tonnes(cap_recreational_t, list(cap.areas))
            remaining_t -= cap_recreational_t
            uncapped_areas = [area for area in uncapped_areas if area not in cap.areas]
        distribute_tonnes(remaining_t, uncapped_areas)
    return recreational_t
