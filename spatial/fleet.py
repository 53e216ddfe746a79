"""The lobster fleet: the fraction of legal biomass harvested in each step so as to catch the year's TACs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from local_dynamics.equilibrium import compute_step_loss
from local_dynamics.jit import compile_inline
from local_dynamics.parameters import G_PER_T, PLOTS_PER_HA, STEPS_PER_YEAR
from management_areas import removals
from management_areas.rule_types import Tac


class Fleet(NamedTuple):
    """The year's TACs as arrays. TAC q covers `spans[first_span[q] : first_span[q + 1]]`, one span per area.

    The first `standalone_count` TACs are standalone, and the rest are caps nested in them. For each span of a
    standalone TAC, `cap` is the index of the TAC that caps it, or -1.
    """

    remaining_g: np.ndarray
    first_span: np.ndarray
    spans: np.ndarray
    cap: np.ndarray
    standalone_count: int
    open_plots: np.ndarray
    effort_exponent: float
    max_step_fraction: float
    break_even_g: np.ndarray  # by TAC: the legal biomass below which commercial fishing stops
    recreational_g: np.ndarray  # by TAC: the recreational catch per step
    steps_per_year: int
    scratch: np.ndarray  # two working copies of `spans`

    def reset_quotas(self, tacs: Sequence[Tac]) -> Fleet:
        """Return a fleet with the tonnes of `tacs`, and with new copies of the arrays that the steps mutate."""
        return self._replace(
            remaining_g=np.array([tac.total_t * G_PER_T for tac in tacs], float),
            recreational_g=np.array([tac.recreational_t * G_PER_T for tac in tacs]) / self.steps_per_year,
            scratch=np.empty_like(self.scratch),
        )

    def tile_copies(self, batch_size: int) -> tuple[Fleet, np.ndarray]:
        """Return the fleet for concatenated copies of the parcels, and each TAC's flat index in (copy, TAC)."""
        tac_count, standalone_count, parcel_count = len(self.break_even_g), self.standalone_count, len(self.open_plots)
        copy_index, tac_index = np.divmod(
            np.argsort(np.tile(np.arange(tac_count) >= standalone_count, batch_size), kind="stable"), max(tac_count, 1)
        )
        lengths = np.diff(self.first_span)[tac_index]
        first_span = np.r_[0, np.cumsum(lengths)]
        span = np.arange(first_span[-1]) + np.repeat(self.first_span[tac_index] - first_span[:-1], lengths)
        span_copy_index, cap = np.repeat(copy_index, lengths), self.cap[span]
        return self._replace(
            remaining_g=self.remaining_g[tac_index],
            first_span=first_span,
            spans=self.spans[span] + parcel_count * span_copy_index[:, None],
            cap=np.where(
                cap < 0,
                -1,
                batch_size * standalone_count
                + span_copy_index * (tac_count - standalone_count)
                + cap
                - standalone_count,
            ),
            standalone_count=batch_size * standalone_count,
            open_plots=np.tile(self.open_plots, batch_size),
            break_even_g=self.break_even_g[tac_index],
            recreational_g=self.recreational_g[tac_index],
            scratch=np.empty((2, len(span), 2), np.int64),
        ), copy_index * tac_count + tac_index


def build_fleet(
    tacs: Sequence[Tac],
    area_spans: np.ndarray,
    open_plots: np.ndarray,
    values: Mapping[str, np.ndarray],
    break_even_kg_per_ha: float = 0,
    steps_per_year: int = STEPS_PER_YEAR,
) -> Fleet:
    """Build the fleet for `tacs`, which must have caps last, as `Rules.get_tacs` returns them."""
    cap_by_area = {area: tac_index for tac_index, tac in enumerate(tacs) if tac.nested for area in tac.areas}
    areas = [area for tac in tacs for area in tac.areas]
    break_even_g = np.zeros(len(tacs))
    for tac_index, tac in enumerate(tacs if break_even_kg_per_ha else ()):
        plots = sum(open_plots[start:end].sum() for start, end in area_spans[list(tac.areas)])
        break_even_g[tac_index] = 1000 * break_even_kg_per_ha * plots / PLOTS_PER_HA
    return Fleet(
        remaining_g=np.empty(0),
        first_span=np.cumsum([0, *(len(tac.areas) for tac in tacs)]),
        spans=area_spans[areas],
        cap=np.array([cap_by_area.get(area, -1) for area in areas], np.int64),
        standalone_count=sum(not tac.nested for tac in tacs),
        open_plots=open_plots,
        effort_exponent=float(values["effort_lean"]),
        max_step_fraction=float(compute_step_loss(values["max_fishing_mortality"], steps_per_year)),
        break_even_g=break_even_g,
        recreational_g=np.empty(0),
        steps_per_year=steps_per_year,
        scratch=np.empty((2, len(areas), 2), np.int64),
    ).reset_quotas(tacs)


@compile_inline()
def _solve_harvest(
    fleet: Fleet, spans: np.ndarray, step_g: float, legal_biomass: np.ndarray, harvest: np.ndarray
) -> float:
    return removals.solve_quota_removal(
        legal_biomass, fleet.open_plots, spans, step_g, fleet.effort_exponent, fleet.max_step_fraction, harvest
    )


@compile_inline()
def _select_capped_spans(spans: np.ndarray, caps: np.ndarray, cap: int, output_spans: np.ndarray) -> np.ndarray:
    """Copy `spans` to `output_spans` and return it, with every span that is not under `cap` made empty."""
    for i in range(len(spans)):
        output_spans[i, 0], output_spans[i, 1] = spans[i, 0], spans[i, 1 if caps[i] == cap else 0]
    return output_spans


@compile_inline()
def _set_tac_harvest(
    fleet: Fleet, tac_index: int, steps_left: int, legal_biomass: np.ndarray, harvest: np.ndarray
) -> None:
    """Set one step's harvest under one standalone TAC. Catch that a cap prevents moves to the other areas."""
    start, end, plots = fleet.first_span[tac_index], fleet.first_span[tac_index + 1], fleet.open_plots
    uncapped_spans, capped_spans = fleet.scratch[0][start:end], fleet.scratch[1][start:end]
    caps = fleet.cap[start:end]
    for i in range(len(uncapped_spans)):
        uncapped_spans[i, 0], uncapped_spans[i, 1] = fleet.spans[start + i, 0], fleet.spans[start + i, 1]
    step_g, capped_catch_g, uncapped_catch_g, has_converged = fleet.remaining_g[tac_index] / steps_left, 0.0, 0.0, False
    if fleet.break_even_g[tac_index] > 0:
        surplus_g = removals.sum_stock_g(legal_biomass, plots, uncapped_spans) - fleet.break_even_g[tac_index]
        step_g = min(step_g, max(surplus_g, fleet.recreational_g[tac_index]))
    while not has_converged:
        uncapped_catch_g, has_converged = (
            _solve_harvest(fleet, uncapped_spans, max(step_g - capped_catch_g, 0.0), legal_biomass, harvest),
            True,
        )
        for cap in caps:
            if cap < 0 or not has_converged:
                continue
            allowed_g = max(fleet.remaining_g[cap], 0.0) / steps_left
            if (
                removals.sum_removals_g(
                    legal_biomass, plots, _select_capped_spans(uncapped_spans, caps, cap, capped_spans), harvest
                )
                > allowed_g
            ):
                cap_catch_g = _solve_harvest(fleet, capped_spans, allowed_g, legal_biomass, harvest)
                fleet.remaining_g[cap] -= cap_catch_g
                capped_catch_g, has_converged = capped_catch_g + cap_catch_g, False
                for i in range(len(uncapped_spans)):
                    uncapped_spans[i, 1] = uncapped_spans[i, 0 if caps[i] == cap else 1]
    for i in range(len(uncapped_spans)):
        if caps[i] >= 0:
            fleet.remaining_g[caps[i]] -= removals.sum_removals_g(
                legal_biomass, plots, uncapped_spans[i : i + 1], harvest
            )
    fleet.remaining_g[tac_index] -= uncapped_catch_g + capped_catch_g


@compile_inline(forceinline=False)
def set_harvest_fractions(fleet: Fleet, steps_left: int, legal_biomass: np.ndarray, harvest: np.ndarray) -> None:
    """Set `harvest`, the fraction of legal biomass caught in this step, to take 1 / `steps_left` of each remainder."""
    for tac_index in range(fleet.standalone_count):
        _set_tac_harvest(fleet, tac_index, steps_left, legal_biomass, harvest)
