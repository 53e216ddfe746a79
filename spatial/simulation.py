"""The simulation of one replicate of a spatial model, advanced one year at a time."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from habitats.suitability import compute_suitability
from local_dynamics.kernel import allocate_aligned_zeros
from local_dynamics.parameters import G_PER_T, PLOTS_PER_HA, HollingType
from local_dynamics.recruitment import MEAN_LOBSTER_MULTIPLIER
from local_dynamics.reef_batch import Reefs, Totals
from management_areas.rule_types import BreakEven, Culling, Effort, KelpLoss, Restoration, Tac, Translocation
from management_areas.schedule import Rules
from spatial import recruitment, state_rows
from spatial.annual_step import Connectivity, UrchinCrowding, compute_crowding_and_patch_rows, run_year
from spatial.culling import build_culling_effort, select_nonzero_culls
from spatial.dispersal import AnnualZoneConnectivity, LarvalDispersal
from spatial.fleet import build_fleet
from spatial.initial_state import StockEquilibrium
from spatial.model import SpatialModel
from spatial.movement import MovementOperator
from spatial.random_streams import (
    LAST_SURVEY_YEAR_KEY,
    RECENT_YEAR_KEY,
    ParameterValues,
    RandomStreams,
    sample_parameter_values,
)

_MIN_CATCH_WEIGHT_G = 1e-9  # divides a quota equally among areas that all have no catch
_BIOMASS_FIELDS = ("seaweed", "urchins", "lobsters")


@dataclass(frozen=True)
class AnnualRemovals:
    """The TACs that applied in a year, and the tonnes that each culling programme removed."""

    year: int
    tacs: list[Tac]
    culled_t: dict[str, float]


def adjust_predation_parameters(values: ParameterValues, holling: HollingType) -> ParameterValues:
    """Adjust `attack` and `saturation` so that the functional response is predation_share x f(E / refuge_factor)."""
    refuge_scale = values["refuge_factor"] ** (2 if holling == "III" else 1)
    predation_factor = values["predation_share"]
    saturation = values["saturation"] * (predation_factor if holling == "I" else 1 / refuge_scale)
    return values | {"attack": values["attack"] * predation_factor / refuge_scale, "saturation": saturation}


class Simulation:
    """One replicate's state: its reefs, larvae in transit, parameter values and recruitment deviations."""

    def __init__(
        self,
        model: SpatialModel,
        streams: RandomStreams,
        values: ParameterValues | None = None,
        skip_initial_lobsters: bool = False,
    ) -> None:
        """Initialise the replicate at the model's first year.

        Args:
            model: The spatial model.
            streams: The replicate's random streams. With `values`, they must already hold any fitted innovations.
            values: Parameter values to use instead of drawing them, as in a fit.
            skip_initial_lobsters: Whether to omit the initial lobster equilibrium, because `restore` will follow.
        """
        self.hypothesis_index = model.get_hypothesis_index(streams.replicate)
        model = model.select_replicate(streams.replicate)
        self.model, self.rules, self.year = model, model.rules, model.years[0]
        self._streams = streams = streams.condition_on_fit(model) if values is None else streams
        self._year_signature: list[object] = []
        self._lobster_signature: list[object] = []
        self._harvest_rule_state: dict[str, tuple[float, float]] = {}  # last TAC and harvest share, by rule
        self._catch_weights: dict[str, list[float]] = {}  # by group of areas that shares a recreational catch
        self.values = values = values or sample_parameter_values(model, streams)
        self.stock = stock = StockEquilibrium(model, values, model.get_lobster_draw_index(streams.replicate))
        adjusted_values, steps_per_year = adjust_predation_parameters(values, model.holling), model.steps_per_year
        self.reefs = reefs = Reefs(len(stock.plots), adjusted_values, model.holling, stock.species, steps_per_year)
        reefs.seaweed = stock.compute_initial_seaweed()
        reefs.urchins = stock.initial_urchins
        if not skip_initial_lobsters or model.lobster_routes:  # local larval supply is relative to the initial stock
            reefs.lobsters = stock.compute_initial_lobsters()
        self.rows = allocate_aligned_zeros(state_rows.ROW_COUNT, len(reefs.batch.blocks))
        self._crowding = UrchinCrowding.from_parameters(model.species.urchin, values, model.crowds_on_emergent)
        self._update_biomass_rows()
        self._initialise_rows()
        self._draw_recruitment()
        self._connectivity = self._build_connectivity()

    def get_row(self, row_index: int) -> np.ndarray:
        """Return one of `spatial.state_rows` by parcel, as a view that the next year overwrites."""
        return self.rows[row_index].reshape(-1)[: self.reefs.reef_count]

    @property
    def totals(self) -> Totals:
        """The flows of the latest simulated year, by parcel."""
        return Totals(*map(self.get_row, range(len(Totals._fields))))

    @property
    def urchins_per_m2(self) -> np.ndarray:
        return self.get_row(state_rows.EMERGENT_PER_M2)

    @property
    def barrens(self) -> np.ndarray:
        """Each parcel's barrens fraction: the greater of seaweed loss and bare-patch cover."""
        return np.maximum(1 - self.reefs.cover, self.get_row(state_rows.PATCHES))

    @property
    def detectable_lobsters_per_ha(self) -> np.ndarray:
        """The density of lobsters that divers can detect, which excludes small ones deep in crevices."""
        if (weights := self._detection_weights).ndim == 2:
            return self.reefs.sum_lobsters(weights)[0]
        return self.reefs.sum_lobsters_with_reef_weights(weights)

    @cached_property
    def _detection_weights(self) -> np.ndarray:
        lobster, batch_size = self.model.species.lobster, self.model.batch_size
        detection_probability = lobster.compute_detection_probability(
            *map(self.get_parameter_by_copy, ("lobster_seen_mm", "lobster_seen_width_mm"))
        )
        weights = detection_probability / lobster.weight_g * PLOTS_PER_HA
        if (weights == weights[0]).all():
            return weights[:1]
        by_class = weights.T.astype(np.float32).repeat(self.reefs.reef_count // batch_size, axis=1)
        return self.reefs.pack_classes(by_class).copy()

    def _update_biomass_rows(self) -> None:
        """Recompute the urchin and lobster rows that each year expects the previous year to have set."""
        for row, sums in enumerate(self.reefs.sum_urchins(self._crowding.class_weights), state_rows.ALL_PER_M2):
            self.get_row(row)[:] = sums
        unit_weights = np.ones((1, self.model.species.lobster.classes))
        self.get_row(state_rows.LOBSTER_BIOMASS)[:] = self.reefs.sum_lobsters(unit_weights)[0]

    def _initialise_rows(self) -> None:
        model, values = self.model, self.values
        effects = values["depth_effect"], values["exposure_effect"]
        habitat = compute_suitability(model.depth_fit, model.exposure, *effects)
        downstream_km = np.maximum(
            recruitment.compute_distance_along_bearing_km(model.mainland, model.longitude, model.latitude), 0
        )
        temperature = model.temperature
        offset_c = temperature.compute_offset_c(model.longitude, model.latitude) if temperature else 0
        self._default_thermal_offset_c = recruitment.get_thermal_sign(model.species.urchin) * offset_c
        for row, by_parcel in {
            state_rows.PLOTS: self.stock.plots,
            # Patches start at equilibrium with the initial urchins.
            state_rows.PATCHES: np.minimum(values["patch_m2_per_urchin"] * self.urchins_per_m2, 1),
            state_rows.URCHIN_RECRUITMENT: values["urchin_recruitment"] * habitat,
            state_rows.LOBSTER_RECRUITMENT: values["lobster_recruitment"],
            state_rows.MAINLAND_FACTOR: np.exp(np.minimum(-values["mainland_decay"] * downstream_km / 100, 30)),
            state_rows.THERMAL_OFFSET_C: self._default_thermal_offset_c,
            state_rows.URCHIN_FACTOR: 1,
            **compute_crowding_and_patch_rows(values),
        }.items():
            self.get_row(row)[:] = by_parcel

    def get_parameter_by_copy(self, name: str) -> np.ndarray:
        """Return a spatially uniform parameter, with shape (batch_size, 1)."""
        by_parcel = np.broadcast_to(self.values[name], self.reefs.reef_count)
        return by_parcel.reshape(self.model.batch_size, -1)[:, :1]

    def _draw_recruitment(self) -> None:
        model, species, draw_normals = self.model, self.model.species, self._streams.draw_annual_normals
        self._urchin_supply = recruitment.compute_urchin_supply(
            model.years, species.urchin, model.mainland, model.temperature, self.get_parameter_by_copy, draw_normals
        )
        areas = self.rules.area_names[: len(self.rules.area_names) // model.batch_size]
        draw_normals = self._streams.select_lobster_streams(model).draw_annual_normals
        self._lobster_multipliers = recruitment.draw_lobster_multipliers(
            model.years, areas, self.get_parameter_by_copy("lobster_area_correlation"), draw_normals, species.lobster
        )
        if model.lobsters:
            history = model.lobsters.select_replicate(model.get_lobster_draw_index(self._streams.replicate))
            random_strengths = self._lobster_multipliers / MEAN_LOBSTER_MULTIPLIER
            self._lobster_multipliers = MEAN_LOBSTER_MULTIPLIER * history.compute_year_class_strengths(
                random_strengths, model.years
            )

    def _build_connectivity(self) -> Connectivity:
        model, values, plots = self.model, self.values, self.stock.plots
        drift = float(values["larval_drift_km"]), float(values["larval_drift_bearing_deg"])
        urchins, lobsters = (
            LarvalDispersal.from_routes(
                routes,
                model.reef_m2 * values["reef_area_scale"],
                (float(values[spread_name]), *drift),
                self.get_row(spawner_row) * plots / G_PER_T,
                species.years_to_recruit,
                model.batch_size,
            )
            for species, routes, spread_name, spawner_row in (
                (model.species.urchin, model.urchin_routes, "larval_spread_km", state_rows.EMERGENT_BIOMASS),
                (model.species.lobster, model.lobster_routes, "lobster_larval_spread_km", state_rows.LOBSTER_BIOMASS),
            )
        )
        return Connectivity(urchins, lobsters, self._build_movement_operator())

    def _build_movement_operator(self) -> MovementOperator:
        self._neighbours = self.model.get_neighbours(self.year, self.rules)
        matrix = self._neighbours.get_movement_matrix(float(self.values["lobster_movement_m"]))
        return MovementOperator.from_matrix(matrix, self.model.species.lobster.classes)

    def fork(self, rules: Rules, model: SpatialModel | None = None) -> Simulation:
        """Return a copy with the same state and random streams, which continues under `rules`.

        Another `model` may differ only in future larval supply and recruitment.
        """
        clone, connectivity = copy(self), self._connectivity
        clone.rules, clone.reefs, clone._harvest_rule_state = rules, self.reefs.copy(), dict(self._harvest_rule_state)
        clone._catch_weights = dict(self._catch_weights)
        clone.rows = allocate_aligned_zeros(*self.rows.shape[:-1])
        clone.rows[:] = self.rows
        clone._connectivity = Connectivity(
            connectivity.urchin_larvae.copy(), connectivity.lobster_larvae.copy(), connectivity.movement_operator
        )
        if model is not None:
            clone.model = model.select_replicate(self._streams.replicate)
            clone._draw_recruitment()
        return clone

    def get_state(self) -> dict[str, Any]:
        """Return all the state that the simulated years have changed, for a snapshot."""
        state = {name: getattr(self.reefs, name).copy() for name in (*_BIOMASS_FIELDS, "legal_biomass")}
        for name, dispersal in self._dispersal_by_name.items():
            state[name] = np.roll(dispersal.in_transit, -self.year, axis=0)[:, dispersal.node]
        harvest_rule_state = {key: list(map(float, pair)) for key, pair in self._harvest_rule_state.items()}
        patches = self.get_row(state_rows.PATCHES).copy()
        state["catch_weights"] = dict(self._catch_weights)
        return state | {"year": self.year, "patches": patches, "followed": harvest_rule_state}

    def restore(self, state: dict[str, Any], parent: np.ndarray | slice) -> None:
        """Restore the result of `get_state`. `parent` holds each parcel's index in that state."""
        self.year = state["year"] - 1
        self._apply_rules()
        for name in _BIOMASS_FIELDS:
            setattr(self.reefs, name, state[name][..., parent])
        self.reefs.legal_biomass[:] = state["legal_biomass"][parent]
        self.year, self._harvest_rule_state = state["year"], dict(state["followed"])
        self._catch_weights = dict(state["catch_weights"])
        for name, dispersal in self._dispersal_by_name.items():
            dispersal.in_transit[:, dispersal.node] = np.roll(state[name][:, parent], self.year, axis=0)
        self.get_row(state_rows.PATCHES)[:] = state["patches"][parent]
        self._update_biomass_rows()

    @property
    def _dispersal_by_name(self) -> dict[str, LarvalDispersal]:
        named_dispersal = zip(Connectivity._fields, self._connectivity[:2], strict=False)
        return {name: dispersal for name, dispersal in named_dispersal if len(dispersal.node)}

    def run_year(self) -> AnnualRemovals:
        """Apply the year's rules and events, then advance one year with `spatial.annual_step`."""
        year, values = self.year, self.values
        tacs = self._allocate_tacs()
        self._apply_annual_events()
        if self.rules.get_year_signature(year) != self._year_signature:
            self._apply_rules()
        elif self.stock.history.has_fishing_change(year) or (
            self.stock.find_effort_conditioning(year) != self.stock.find_effort_conditioning(year - 1)
        ):
            self._set_effort()
        recent_year = values.get(RECENT_YEAR_KEY, values.get(LAST_SURVEY_YEAR_KEY))
        if has_survey_correction := "survey_recent" in values and year == recent_year:
            self.get_row(state_rows.URCHIN_FACTOR)[:] = np.exp(values["survey_recent"])
        tacs = [self._apply_harvest_rule(tac) for tac in tacs]
        fleet, culling_effort = self._fleet.reset_quotas(tacs), self._culling_effort.copy_for_year()
        connectivity, supply = self._update_connectivity(), self._prepare_supply()
        run_year(self.reefs.batch, self.rows, connectivity, supply, self._crowding, fleet, culling_effort)
        if has_survey_correction:
            self.get_row(state_rows.URCHIN_FACTOR)[:] = 1
        self.year += 1
        culled_t = zip(self._cull_names, (culling_effort.removed_g / G_PER_T).tolist(), strict=False)
        return AnnualRemovals(year, tacs, dict(culled_t))

    def _allocate_tacs(self) -> list[Tac]:
        """Return the year's TACs, with any shared recreational catch divided among its areas.

        The division is that of the catch under the shared TAC, in the first year that needs it, and then stays fixed.
        """
        rules = self.rules
        if not (quotas := rules.find_divided_quotas(self.year)):
            return rules.get_tacs(self.year)
        if new_quotas := [quota for quota in quotas if str(quota.areas) not in self._catch_weights]:
            shared_tacs = (
                Tac(areas=quota.areas, total_t=quota.source.total_t * len(quota.areas) / len(quota.source.areas))
                for quota in new_quotas
            )
            reference = self.fork(rules.replace_type(Effort).replace_type(BreakEven).replace_type(Tac, shared_tacs))
            reference.run_year()
            catch_g = np.bincount(rules.area, reference.get_row(state_rows.CATCH) * self.stock.plots)
            self._catch_weights |= {str(quota.areas): catch_g[list(quota.areas)].tolist() for quota in new_quotas}
        catch_weights = np.full(len(rules.area_names), _MIN_CATCH_WEIGHT_G)
        for quota in quotas:
            catch_weights[list(quota.areas)] += self._catch_weights[str(quota.areas)]
        return rules.allocate_tacs(self.year, catch_weights)

    def _update_connectivity(self) -> Connectivity:
        routes = self.model.urchin_routes
        if self.model.get_neighbours(self.year, self.rules) is not self._neighbours:
            self._connectivity = self._connectivity._replace(movement_operator=self._build_movement_operator())
        if not (isinstance(routes, AnnualZoneConnectivity) and self.year in routes.by_year):
            return self._connectivity
        dispersal = self._connectivity.urchin_larvae._replace(matrix=routes.by_year[self.year])
        return self._connectivity._replace(urchin_larvae=dispersal)

    def _prepare_supply(self) -> recruitment.AnnualSupply:
        year, model, urchin = self.year, self.model, self.model.species.urchin
        if (temperature := model.temperature) and temperature.local_c:
            local_c = temperature.local_c.get(year - urchin.years_to_recruit)
            self.get_row(state_rows.THERMAL_OFFSET_C)[:] = (
                self._default_thermal_offset_c
                if local_c is None
                else recruitment.get_thermal_sign(urchin) * local_c[temperature.cell]
            )
        return recruitment.AnnualSupply(
            year,
            self._urchin_supply[year - model.years[0]],
            self._lobster_multipliers[year - model.years[0]] * self.stock.compute_recruitment_scale(year),
            self.rules.spans,
            float(self.values["lobster_local_share"]),
        )

    def _apply_rules(self) -> None:
        """Update size limits, closures, the fleet and culling to match this year's rules."""
        year, rules, values, plots = self.year, self.rules, self.values, self.stock.plots
        urchin, steps_per_year = self.model.species.urchin, self.model.steps_per_year
        self._year_signature = rules.get_year_signature(year)
        # A table of harvests changes the culling every year, and nothing else.
        lobster_signature = [rule for rule in self._year_signature if not isinstance(rule, Culling)]
        if lobster_signature != self._lobster_signature:
            self._lobster_signature = lobster_signature
            self.reefs.set_size_limits(
                *rules.compute_legal_sizes_mm(year, values["min_size_mm"], values["max_size_mm"])
            )
            self.is_open = self.get_row(state_rows.IS_OPEN)[:] = rules.is_open(year)
            open_plots, tacs = self.get_row(state_rows.PLOTS) * self.is_open, rules.get_tacs(year)
            break_even_kg_per_ha = rules.get_break_even_kg_per_ha(year)
            self._fleet = build_fleet(tacs, rules.spans, open_plots, values, break_even_kg_per_ha, steps_per_year)
        self._set_effort()
        self._cull_names = [cull.name for cull in select_nonzero_culls(rules, year)]
        self._culling_effort, culls = build_culling_effort(
            rules, year, urchin, plots, self.is_open, values, steps_per_year
        )
        self.reefs.set_culls(culls)

    def _set_effort(self) -> None:
        year, stock, max_fishing_mortality = self.year, self.stock, float(self.values["max_fishing_mortality"])
        self.reefs.set_fishing_mortality(
            self.rules.compute_fishing_mortality(
                year,
                stock.compute_default_fishing_mortality(year),
                stock.plots,
                max_fishing_mortality,
                stock.is_fishable(year),
            )
        )

    def _apply_harvest_rule(self, tac: Tac) -> Tac:
        """Return `tac` as set by its harvest rule, if any, from the legal biomass at the start of the year."""
        if tac.harvest_rule is None:
            return tac
        is_fished = self.is_open & np.isin(self.rules.area, tac.areas)
        stock_t = (self.reefs.legal_biomass * self.stock.plots)[is_fished].sum() / G_PER_T
        process = f"index in {self.rules.format_group_name(tac.areas)}"
        observation_errors = self._streams.draw_annual_normals(process, range(self.year, self.year + 1)).ravel()
        copy_index = tac.areas[0] * len(observation_errors) // len(self.rules.area_names)
        index_t = tac.harvest_rule.simulate_index_t(stock_t, observation_errors[copy_index])
        tac_and_fraction = tac.harvest_rule.compute_next_tac(
            index_t, tac.total_t, self._harvest_rule_state.get(tac.key)
        )
        self._harvest_rule_state[tac.key] = float(tac_and_fraction[0]), float(tac_and_fraction[1])
        return tac.rescale_total(float(tac_and_fraction[0]))

    def _apply_annual_events(self) -> None:
        """Apply translocations, kelp loss and restoration, which all occur at the start of the year."""
        reefs, lobster = self.reefs, self.model.species.lobster
        self.rows[state_rows.TRANSLOCATED] = 0
        for rule in self.rules.get_zoned_rules(self.year):
            zone = rule.zone
            if isinstance(rule, Translocation):
                size_class = lobster.find_size_class(rule.size_mm)
                biomass = rule.number * lobster.weight_g[size_class] / self.stock.plots[zone].sum()
                reefs.add_lobsters(zone, size_class, biomass)
                self.get_row(state_rows.TRANSLOCATED)[zone] += biomass
            elif isinstance(rule, KelpLoss):
                seaweed = reefs.seaweed
                seaweed[zone] *= 1 - rule.share
                reefs.seaweed = seaweed
            elif isinstance(rule, Restoration):
                min_cover = np.bincount(zone, minlength=reefs.reef_count) * rule.cover
                reefs.seaweed = np.maximum(reefs.seaweed, min_cover * self.values["seaweed_capacity"])
                np.minimum(self.get_row(state_rows.PATCHES), 1 - min_cover, out=self.get_row(state_rows.PATCHES))
