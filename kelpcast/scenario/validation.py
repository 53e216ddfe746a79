"""Checks of consistency and plausibility across a scenario's rules and parameters."""

from collections.abc import Collection, Mapping

import numpy as np

from habitats.errors import InputError, ValidationMessages, format_item_list
from kelpcast.scenario import schema
from kelpcast.scenario.geography import iterate_entries
from local_dynamics.parameters import PLOT_M2
from local_dynamics.species import URCHIN
from management_areas.rule_types import Conditioning, Effort, SizeLimit, Tac
from management_areas.schedule import Rules
from spatial.dispersal import KM_PER_DEGREE
from spatial.initial_state import StockEquilibrium
from spatial.model import Setting, SpatialModel
from spatial.random_streams import compute_central_values
from spatial.recruitment import compute_distance_along_bearing_km

_MAX_TAC_TO_CATCH_RATIO = 20.0
_MAX_CATCH_T_PER_KM2 = 100.0
_CATCH_PER_RECRUIT = 3.0
_MAX_REEF_DISTANCE_KM = 1500
_MIN_ALONG_BEARING_FRACTION = 0.1  # of the reef's length; with a smaller extent, the reef lies across the bearing
_MAX_PLAUSIBLE_FISHING_MORTALITY = 5.0
_MAX_PLAUSIBLE_DISCOUNT_RATE = 0.3


def check_legal_sizes(
    rules: Rules, settings: Mapping[str, Setting], years: range, messages: ValidationMessages
) -> None:
    """Add an error if a minimum legal size is not below the maximum in some parcel and year."""
    min_size, max_size = settings["min_size_mm"], settings["max_size_mm"]
    narrowest_limits_mm = (
        min_size[1] if isinstance(min_size, tuple) else min_size,
        max_size[0] if isinstance(max_size, tuple) else max_size,
    )
    for year in years if rules.select_by_type(SizeLimit) else years[:1]:
        low_mm, high_mm = rules.compute_legal_sizes_mm(year, *map(np.asarray, narrowest_limits_mm))
        if (is_invalid := low_mm >= high_mm).any():
            messages.errors.append(
                f"fishery: in {year}, min_size_mm = {low_mm[is_invalid][0]:g} is not below max_size_mm "
                f"= {high_mm[is_invalid][0]:g}. Correct one, or close the reef with a reserve."
            )
            return


def _warn_of_implausible_catches(model: SpatialModel, stock: StockEquilibrium, messages: ValidationMessages) -> None:
    """Warn of catches far above what the reef or the stock could yield, which suggests that they are in kilograms."""
    rules, reef_km2 = model.rules, np.bincount(model.rules.area, stock.plots) * PLOT_M2 / 1e6
    for entry in rules.select_by_type(Conditioning):
        if (per_km2 := entry.catch_t / reef_km2[list(entry.areas)].sum()) > _MAX_CATCH_T_PER_KM2:
            messages.warnings.append(
                f"{entry.key}: {entry.catch_t:g} t is {per_km2:,.0f} t per km² of reef, "
                f"where a rich reef gives about 6. Check that it is in tonnes, and the reef's area."
            )
    for tac in (tac for tac in rules.select_by_type(Tac) if tac.first_year <= model.years[-1]):
        year = max(tac.first_year, model.years[0])
        reference_t = sum(rule.catch_t for rule in rules.get_conditioning(year) if set(rule.areas) & set(tac.areas))
        reference_name = "the conditioning catch"
        if stock.history.mean_recruits_t is not None:
            reference_t = _CATCH_PER_RECRUIT * stock.history.mean_recruits_t[0, list(tac.areas)].sum()
            reference_name = "what the fitted stock sustains"
        if tac.total_t > _MAX_TAC_TO_CATCH_RATIO * reference_t > 0:
            messages.warnings.append(
                f"{tac.key}: a TAC of {tac.total_t:g} t is some {tac.total_t / reference_t:,.0f} "
                "times "
                f'{reference_name}. Check that it is in tonnes; for a table in kilograms, set units = "kg".'
            )
            return


def check_conditioning(model: SpatialModel, messages: ValidationMessages, is_being_fitted: bool = False) -> None:
    """Check that the conditioning can be met, and that every TAC applies to a stock of known size."""
    rules, stock = model.rules, StockEquilibrium(model, compute_central_values(model))
    for entry in rules.select_by_type(Conditioning):
        stock.solve_conditioning(entry)
    _warn_of_implausible_catches(model, stock, messages)
    if not is_being_fitted:
        for tac in (tac for tac in rules.select_by_type(Tac) if tac.total_t > 0 and tac.first_year <= model.years[-1]):
            require_known_productivity(model, tac.areas, tac.key)


def require_known_productivity(model: SpatialModel, areas: Collection[int], key: str) -> None:
    """Raise InputError, under `key`, unless tonnes in `areas` can be compared with the size of their stock."""
    rules = model.rules
    has_fitted_recruits = model.lobsters is not None and model.lobsters.mean_recruits_t is not None
    if has_fitted_recruits or "lobster_recruitment" in model.draws or rules.uses_triton_productivity:
        return
    if unconditioned_areas := set(areas).difference(*(entry.areas for entry in rules.select_by_type(Conditioning))):
        raise InputError(
            f"{key}: a TAC needs the size of the stock, and the lobsters of area "
            f"{format_item_list(rules.area_names[area] for area in sorted(unconditioned_areas))} are neither "
            "conditioned nor "
            "fitted. Add [[fishery.conditioning]] with a catch_tonnes that they sustain and its fishing_mortality, or "
            "run `kelpcast assess` and set lobsters.fitted. To keep the productivity of the reserve that TRITON was "
            'fitted to, set fishery.productivity = "triton".'
        )


def check_plausibility(scenario: schema.Scenario, model: SpatialModel, messages: ValidationMessages) -> None:
    """Add messages for values that are valid but probably mistaken, and for settings that have no effect."""
    _check_positions(scenario, model, messages)
    _check_units(scenario, model, messages)
    messages.warnings += [
        f"{key} has no effect: {reason}." for key, reason in _find_ineffective_settings(scenario, model)
    ]
    temperature = scenario.temperature
    if temperature and temperature.file and temperature.months is None and model.latitude.mean() > 0:
        messages.errors.append(
            f"The reef is north of the equator, where August and September are summer, and those "
            f"months of {temperature.file.name} decide whether larvae develop. Set temperature.months, as "
            "in [2, 3]."
        )


def _check_positions(scenario: schema.Scenario, model: SpatialModel, messages: ValidationMessages) -> None:
    """Warn of a coordinate that is far from the reef, and suggest the opposite sign if that is near."""
    east_km = KM_PER_DEGREE * np.cos(np.radians(model.latitude.mean()))
    temperature = scenario.temperature
    for key, degrees, reef_degrees, km_per_degree in (
        ("larvae.mainland_latitude", scenario.larvae.mainland_latitude, model.latitude, KM_PER_DEGREE),
        ("larvae.mainland_longitude", scenario.larvae.mainland_longitude, model.longitude, east_km),
        ("temperature.latitude", temperature.latitude if temperature else None, model.latitude, KM_PER_DEGREE),
    ):
        if degrees is None:
            continue
        gap_km, flipped_km = (
            km_per_degree * abs((reef_degrees - sign * degrees + 180) % 360 - 180).min() for sign in (1, -1)
        )
        if gap_km > _MAX_REEF_DISTANCE_KM:
            hint = f"Did you mean {-degrees:g}?" if flipped_km < _MAX_REEF_DISTANCE_KM else "Check it."
            messages.warnings.append(f"{key} = {degrees:g} is about {round(gap_km, -2):,.0f} km from the reef. {hint}")


def _warn_if_percentage_is_fraction(key: str, percent: float | None, messages: ValidationMessages) -> None:
    if percent is not None and 0 < percent <= 1:
        messages.warnings.append(
            f"{key} is a percentage, so {percent:g} is {percent:g}%. For {percent:.0%}, give {100 * percent:g}."
        )


def _check_units(scenario: schema.Scenario, model: SpatialModel, messages: ValidationMessages) -> None:
    """Check for confusion between percentages, fractions and rates, and between currencies."""
    for name in "barrens_limit_pct", "stock_floor_pct":
        _warn_if_percentage_is_fraction(f"planning.{name}", getattr(scenario.planning, name), messages)
    if (cover := model.settings.get("initial_kelp_cover_pct")) is not None:
        _warn_if_percentage_is_fraction("initial.kelp_cover_pct", float(np.max(cover)), messages)
    total_entries = iterate_entries(scenario.calibration, "totals", "calibration.")
    totals = [(key, total) for key, total in total_entries if not total.is_table]
    for measure in {total.measure for _, total in totals if "_pct" in total.measure}:
        key, largest_total = max(
            ((key, total) for key, total in totals if total.measure == measure), key=lambda pair: pair[1].value
        )
        _warn_if_percentage_is_fraction(f"{key}.value", largest_total.value, messages)
    for key, total in totals:
        if total.measure == "barrens_cover_pct" and total.value > 100:
            messages.errors.append(f"{key}.value = {total.value:g} is over 100%. Correct it.")
    rates = {"fishing_mortality": float(np.max(model.settings["fishing_mortality"]))}
    rules: list[Effort | Conditioning] = [
        *model.rules.select_by_type(Effort),
        *model.rules.select_by_type(Conditioning),
    ]
    for rule in rules:
        rates[f"{rule.key}.fishing_mortality"] = rule.fishing_mortality or 0
    for key, rate in rates.items():
        if rate > _MAX_PLAUSIBLE_FISHING_MORTALITY:
            messages.warnings.append(
                f"{key} = {rate:g} is a yearly rate that takes over 99% of legal lobsters. If it "
                f"is a percentage, give {-np.log1p(-rate / 100):.2f}."
            )
    planning = scenario.planning
    default_price_keys = [
        name for name in ("price_aud_per_kg", "cost_aud_per_kg") if name not in planning.model_fields_set
    ]
    if planning.currency != "AUD" and default_price_keys:
        messages.errors.append(
            f"planning.currency = {planning.currency!r} converts nothing, and the usual prices are "
            f"Australian. Set {' and '.join(default_price_keys)}."
        )
    if (rate := scenario.planning.discount_rate) > _MAX_PLAUSIBLE_DISCOUNT_RATE:
        messages.warnings.append(f"planning.discount_rate is a share, so {rate:g} is {rate:.0%} a year. Check it.")


def _find_ineffective_settings(scenario: schema.Scenario, model: SpatialModel) -> list[tuple[str, str]]:
    """Return (key, reason) for each setting that has no effect in this model, although it could in another."""
    larvae, rules = scenario.larvae, model.rules

    def is_used(name: str) -> bool:
        return bool(np.any(model.settings[name])) or name in scenario.calibration.fit

    def is_set(name: str) -> bool:
        return getattr(scenario.parameters, name) is not None and is_used(name)

    downstream_km = np.maximum(compute_distance_along_bearing_km(model.mainland, model.longitude, model.latitude), 0)
    width_deg = np.ptp(np.unwrap(model.longitude, period=360)) * np.cos(np.radians(model.latitude[0]))
    reef_length_km = KM_PER_DEGREE * np.hypot(width_deg, np.ptp(model.latitude))
    supply_position = larvae.mainland_latitude, larvae.mainland_longitude
    larval_condition = model.species.urchin.larval_threshold_c, model.species.urchin.larvae_need
    cases = {
        "parameters.mainland_decay": (
            is_used("mainland_decay") and np.ptp(downstream_km) < _MIN_ALONG_BEARING_FRACTION * reef_length_km,
            f"supply fades along a bearing of {larvae.mainland_bearing_deg:g}°, and the reef lies "
            "across that, or upstream of where it starts. Set larvae.mainland_bearing_deg, and "
            "check larvae.mainland_latitude",
        ),
        "Where larvae.mainland_latitude, mainland_longitude or mainland_bearing_deg points": (
            not is_used("mainland_decay") and (supply_position != (None, None) or larvae.mainland_bearing_deg != 180),
            "it needs parameters.mainland_decay",
        ),
        "larvae.mainland_year or mainland_rises_until": (
            not is_used("mainland_rise") and (larvae.mainland_year or larvae.mainland_rises_until),
            "it needs parameters.mainland_rise",
        ),
        "parameters.depth_effect": (
            is_set("depth_effect") and scenario.habitat.depth and model.depth_fit.min() == 1,
            "all the reef is at depths that suit barrens",
        ),
        "parameters.lobster_area_correlation": (
            is_set("lobster_area_correlation") and len(rules.area_names) == 1,
            "there is only one area",
        ),
        "species.urchin.recruiting_chance": (
            scenario.temperature and model.species.urchin.recruiting_chance != URCHIN.recruiting_chance,
            "[temperature] decides which years recruit",
        ),
        "species.urchin.larval_threshold_c or larvae_need": (
            not scenario.temperature and larval_condition != (URCHIN.larval_threshold_c, URCHIN.larvae_need),
            "it needs [temperature]",
        ),
        "parameters.crowding_counts": (
            scenario.parameters.crowding_counts and not is_used("crowding_per_m2"),
            "it needs parameters.crowding_per_m2",
        ),
        "temperature.months": (
            scenario.temperature and scenario.temperature.months and not scenario.temperature.file,
            "without a file, mean_c is taken to be for the right months",
        ),
    }
    return [(key, reason) for key, (is_ineffective, reason) in cases.items() if is_ineffective]
