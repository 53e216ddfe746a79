"""Resolution of a scenario's parameters and initial state from explicit values, maps, defaults and fits."""

from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import shapely

from habitats.errors import InputError, ValidationMessages, format_item_list, suggest_choice
from kelpcast.comparison.estimates import compute_prediction_interval
from kelpcast.scenario import initial_state, posterior_file, schema
from kelpcast.scenario.geography import Geography, NonSpatialGeography, find_zone_parcels, iterate_entries
from kelpcast.scenario.initial_state import interpolate_initial_density
from kelpcast.scenario.migrations import migrate_draws
from kelpcast.scenario.posterior_file import FitDiagnostics
from local_dynamics.growth import VonBertalanffy
from local_dynamics.parameters import REEF_PARAMETER_NAMES, Range
from local_dynamics.species import LOBSTER, TASMANIA, URCHIN, Species
from spatial.initial_state import BARRENS_DENSITY_SETTING, MAPPED_STATE_SETTINGS
from spatial.model import Setting, SpatialModel
from spatial.parameters import OPTIONAL_PARAMETERS, get_spatial_parameter_table

# Unless set, these start at equilibrium, rather than in TRITON's ranges.
_EQUILIBRIUM_INITIAL_NAMES = ("initial_seaweed", "initial_lobsters")
# The parameter table lists these only if they are set or fitted.
_HIDDEN_BY_DEFAULT = (
    "bay_patchiness",
    "regional_patchiness",
    "covariate_effect",
    "patch_holding_factor",
    "predation_share",
    "lobster_gradient",
    "lobster_gradient_bearing_deg",
    *(name for name in OPTIONAL_PARAMETERS if name.startswith(("mainland_", "lobster_seen", "lobster_count"))),
)
_NON_PARAMETER_SETTINGS = *MAPPED_STATE_SETTINGS, BARRENS_DENSITY_SETTING, "covariate", posterior_file.LOCAL_EVIDENCE
_MISSING_FIELD_NOTE = "Without fitted.field, local_evidence.tif shows none of the fit's evidence."
_EQUIVALENT_PARAMETERS = {"urchins_per_m2": "initial_urchins", "kelp_cover_pct": "initial_seaweed"}


def get_explicit_parameters(scenario: schema.Scenario) -> dict[str, tuple[str, Any]]:
    """Return (scenario key, value) for each parameter that the scenario sets explicitly, by parameter name."""
    parameters = {}
    for name in get_spatial_parameter_table():
        section = "fishery" if name in schema.FISHERY_PARAMETERS else "parameters"
        parameters[name] = f"{section}.{name}", getattr(getattr(scenario, section), name)
    parameters |= {
        f"initial_{name}": (f"initial.{name}", getattr(scenario.initial, name)) for name in schema.INITIAL_LIMITS
    }
    if scenario.initial.surveys:
        parameters["initial_urchins_per_m2"] = "initial.surveys", scenario.initial.surveys
    return {name: pair for name, pair in parameters.items() if pair[1] is not None}


def get_species_parameters(scenario: schema.Scenario) -> dict[str, tuple[str, Any]]:
    """Return (scenario key, value) for each parameter that [species] or [[predators]] sets, by parameter name.

    An explicit or fitted value overrides these without a warning.
    """
    defaults = {
        name: (f"species.parameters.{name}", value) for name, value in scenario.species.parameters if value is not None
    }
    predators = iterate_entries(scenario, "predators")
    return defaults | {
        predator.rate_name: (f"{key}.eats_per_year", predator.eats_per_year) for key, predator in predators
    }


def read_settings(
    scenario: schema.Scenario, geography: Geography | NonSpatialGeography, messages: ValidationMessages
) -> dict[str, Setting]:
    """Return each parameter's setting by name: a value, a (low, high) range, or an array with shape (parcel_count,)."""
    _check_conflicting_keys(scenario, messages)
    settings: dict[str, Setting] = {
        name: parameter.default_range if parameter.default_range[0] < parameter.default_range[1] else parameter.estimate
        for name, parameter in scenario.parameter_definitions.items()
        if name not in _EQUILIBRIUM_INITIAL_NAMES
    }
    limits = scenario.fittable_limits | {f"initial_{name}": bounds for name, bounds in schema.INITIAL_LIMITS.items()}
    for name, (key, value) in (get_species_parameters(scenario) | get_explicit_parameters(scenario)).items():
        low, high = limits[name]
        if isinstance(value, schema.Layer):
            with messages.collect_errors_for_key(key):
                sampler, is_initial_state = geography.sampler, key.startswith("initial.")
                sampler = (
                    sampler.refine_spacing(initial_state.INITIAL_MAP_SAMPLE_SPACING_M) if is_initial_state else sampler
                )
                point_values = sampler.sample_values(value.source, low, high)
                settings[name] = sampler.average_by_parcel(point_values)
                if is_initial_state and isinstance(geography, Geography):
                    urchin = scenario.species.build_species().urchin
                    initial_state.check_barrens_are_resolved(
                        name, point_values, sampler, geography.parcels, settings, urchin
                    )
        elif isinstance(value, schema.StartingSurveys):
            with messages.collect_errors_for_key(key):
                if isinstance(geography, Geography):
                    species = scenario.species.build_species()
                    reserves = _find_initial_reserves(scenario, geography)
                    settings[name] = interpolate_initial_density(
                        value, scenario.time.start, geography.parcels, species, reserves
                    )
        elif low <= np.min(value) and np.max(value) <= high:
            settings[name] = value
        elif name == "saturation":
            messages.errors.append(
                f"{key} = {value}: must be at most {high:g} with holling = "
                f'"{scenario.parameters.holling}". Set holling to the type it is meant for.'
            )
        else:
            formatted_value = list(value) if isinstance(value, tuple) else f"{value:g}"
            messages.errors.append(f"{key} = {formatted_value}: must be from {low:g} to {high:g}.")
    settings |= geography.parcel_settings
    if isinstance(geography, Geography):
        urchin = scenario.species.build_species().urchin
        initial_state.warn_if_kelp_is_thinned(settings, geography.parcels, urchin)
    return settings


def _find_initial_reserves(scenario: schema.Scenario, geography: Geography) -> list[shapely.Geometry]:
    """Return the outline of each reserve that closed before the run and is still closed at its start."""
    if geography.format_1_fit_until:
        return []
    outlines, start = [], scenario.time.start
    for key, reserve in iterate_entries(scenario, "reserves"):
        if (reserve.first_year or 0) < start <= (reserve.last_year or start):
            with suppress(InputError):  # reported when the rules are read
                parcel_indices = find_zone_parcels(key, reserve, geography)
                outline = shapely.union_all(geography.parcels.shape[parcel_indices])
                outlines.append(geography.zone_shapes.get(key, outline))
    return outlines


def read_fitted_draws(
    scenario: schema.Scenario,
    geography: Geography,
    settings: dict[str, Setting],
    calibrating: bool,
    messages: ValidationMessages,
) -> posterior_file.PosteriorDraws:
    """Read the scenario's posterior draws, and add their ranges to `settings` in place.

    If `calibrating`, the priors are added too. The draws of a parameter that the scenario sets to another value
    are renamed with the prefix "overridden ".
    """
    limits, (draws, anchors) = scenario.fittable_limits, posterior_file.PosteriorDraws({}, {})
    for name, prior_range in scenario.calibration.priors.items():
        key = f"calibration.fit.{name} = {list(prior_range)}"
        if name not in limits:
            messages.errors.append(f"{key} is not a parameter. {suggest_choice(name, limits)}")
        elif not limits[name][0] <= prior_range[0] < prior_range[1] <= limits[name][1]:
            messages.errors.append(f"{key}: must be [low, high], within {list(limits[name])}.")
        elif calibrating:
            settings[name] = prior_range
    if scenario.fitted:
        with messages.collect_errors_for_key("fitted.draws"):
            draws, anchors = posterior_file.read_draws(scenario.fitted.draws.source, scenario)
            draws = migrate_draws(draws)
            unfitted_names = [
                name for name in scenario.calibration.fit if name not in draws | get_explicit_parameters(scenario)
            ]
            if scenario.hypothesis and unfitted_names:
                raise InputError(f"its fit lacks {format_item_list(unfitted_names)}. Run `kelpcast calibrate` again.")
        diagnostics = FitDiagnostics.from_columns(draws)
        if diagnostics and not diagnostics.is_good:
            hypothesis_suffix = f" ({scenario.hypothesis})" if scenario.hypothesis else ""
            messages.warnings.append(f"fitted.draws{hypothesis_suffix}: {diagnostics.description}")
        if scenario.fitted.field and (draws or not scenario.hypothesis):
            with messages.collect_errors_for_key("fitted.field"):
                is_display_only = "r_hat" in draws or bool(anchors)
                settings |= posterior_file.read_field(
                    scenario.fitted.field, geography, scenario.hypothesis, is_display_only=is_display_only
                )
        elif anchors and _MISSING_FIELD_NOTE not in messages.notes:
            messages.notes.append(_MISSING_FIELD_NOTE)
    explicit_parameters = get_explicit_parameters(scenario)
    for name in draws.keys() & explicit_parameters.keys():
        if not (isinstance(value := explicit_parameters[name][1], float) and np.all(draws[name] == value)):
            draws[f"overridden {name}"] = draws.pop(name)
    settings |= {name: (values.min(), values.max()) for name, values in draws.items() if name in limits}
    return posterior_file.PosteriorDraws(draws, anchors)


def _check_conflicting_keys(scenario: schema.Scenario, messages: ValidationMessages) -> None:
    other_densities = scenario.initial.urchins_per_m2, scenario.parameters.initial_urchins
    if scenario.initial.surveys and any(value is not None for value in other_densities):
        messages.errors.append("initial.surveys sets the starting urchins. Remove their other key.")
    for name, parameter in _EQUIVALENT_PARAMETERS.items():
        values = getattr(scenario.initial, name), getattr(scenario.parameters, parameter)
        if all(value is not None for value in values):
            messages.errors.append(f"initial.{name} and parameters.{parameter} set the same thing. Keep one.")


def warn_of_ineffective_settings(
    scenario: schema.Scenario, settings: dict[str, Setting], messages: ValidationMessages
) -> None:
    """Add a message for each setting that has no effect because a prerequisite is missing."""

    def is_used(name: str) -> bool:
        return bool(np.max(settings[name]) > 0)

    connectivity_key = None
    if scenario.larvae.connectivity:
        connectivity_key = "connectivity"
    elif scenario.larvae.tracks:
        connectivity_key = "tracks"
    uses_dispersal_kernel = is_used("local_supply") and not connectivity_key
    prerequisites = {
        "habitat.depth": (scenario.habitat.depth, ["depth_effect"]),
        "habitat.exposure": (scenario.habitat.exposure, ["exposure_effect"]),
        "habitat.covariate": (scenario.habitat.covariate, ["covariate_effect"]),
        "local_supply above 0": (is_used("local_supply"), ["local_half_saturation"]),
        "local_supply above 0 and no connectivity table": (uses_dispersal_kernel, ["larval_spread_km"]),
        "larvae that are spawned on the map": (
            uses_dispersal_kernel or is_used("lobster_local_share"),
            ["larval_drift_km", "larval_drift_bearing_deg"],
        ),
        "lobster_local_share above 0": (is_used("lobster_local_share"), ["lobster_larval_spread_km"]),
        "patch_m2_per_urchin above 0": (
            is_used("patch_m2_per_urchin"),
            ["patch_opening_years", "patch_closing_years", "patch_holding_factor"],
        ),
        "the built-in growth, which lobster_growth replaces": (
            isinstance(scenario.species.build_species().lobster.growth, VonBertalanffy)
            and not scenario.parameters.lobster_growth,
            ["male_max_mm", "male_growth", "female_max_mm", "female_growth"],
        ),
    }
    for prerequisite, (is_met, names) in prerequisites.items():
        for name in names:
            if not is_met and getattr(scenario.parameters, name) is not None:
                messages.warnings.append(f"parameters.{name} has no effect: it needs {prerequisite}.")
    if scenario.habitat.covariate and not np.any(settings["covariate_effect"]):
        if "covariate_effect" not in scenario.calibration.fit:
            messages.warnings.append("habitat.covariate has no effect: set or fit covariate_effect.")
    elif "covariate_effect" in scenario.calibration.fit and not scenario.habitat.covariate:
        messages.errors.append("calibration.fit.covariate_effect needs habitat.covariate. Add it.")
    if connectivity_key and not is_used("local_supply"):
        messages.errors.append(
            f"larvae.{connectivity_key} has no effect while parameters.local_supply is 0. Set it above 0."
        )


def build_parameter_table(scenario: schema.Scenario, model: SpatialModel) -> list[dict[str, str]]:
    """Return a row for each parameter in use, with its value, unit and source: published, set, fitted or assumed."""
    declared, explicit_parameters = (
        scenario.parameter_definitions,
        get_species_parameters(scenario) | get_explicit_parameters(scenario),
    )
    units = {name: parameter.unit for name, parameter in declared.items()}
    units |= {"initial_urchins_per_m2": "per m²", "initial_kelp_cover_pct": "%"}
    rows, draws = _build_species_rows(model.species), model.fitted_draws
    is_tasmanian = (model.species.urchin.name, model.species.lobster.name) == (URCHIN.name, LOBSTER.name)
    published_source = "published" if is_tasmanian else "Tasmania's, as a stand-in"
    for name, setting in model.settings.items():
        is_replaced = (name == "initial_urchins" and "initial_urchins_per_m2" in model.settings) or (
            name == "fishing_mortality" and scenario.lobsters.fitted
        )
        is_disabled = name in OPTIONAL_PARAMETERS and name not in explicit_parameters | draws
        is_hidden = is_disabled and (name in _HIDDEN_BY_DEFAULT or not model.has_patches)
        if is_replaced or is_hidden or name in _NON_PARAMETER_SETTINGS:
            continue
        if name in draws:
            value = "{:.3g} ({:.3g} to {:.3g})".format(
                np.median(draws[name]), *compute_prediction_interval(draws[name])
            )
        elif isinstance(setting, np.ndarray):
            value = f"{setting.min():.4g} to {setting.max():.4g}, from a map"
        else:
            value = _format_setting(setting)
        source = published_source if name in REEF_PARAMETER_NAMES else "assumed"
        if (
            name in explicit_parameters
            or name in draws
            or name in posterior_file.FIELD_BANDS | posterior_file.RECENT_BAND
        ):
            source = "set in the scenario" if name in explicit_parameters and name not in draws else "fitted"
        if name == "crowding_per_m2" and name in draws and not np.ptp(draws[name]):
            value, source = _format_setting(draws[name][0]), "assumed"
        differs_from_published = name in REEF_PARAMETER_NAMES and source != published_source
        rows.append(
            {"name": name, "value": value, "unit": units.get(name, ""), "source": source}
            | {
                "published": _format_setting(get_spatial_parameter_table(model.holling)[name].default_range)
                if differs_from_published
                else ""
            }
        )
    return rows


def _format_species_value(value: object) -> str:
    return "from a table" if isinstance(value, np.ndarray) else str(value)


def _build_species_rows(species: Species) -> list[dict[str, str]]:
    """Return a row for each species attribute that differs from its Tasmanian default."""
    rows = []
    for role, default_animal in vars(TASMANIA).items():
        for field in fields(default_animal):
            value = _format_species_value(getattr(getattr(species, role), field.name))
            default = _format_species_value(getattr(default_animal, field.name))
            if value.removesuffix(".0") != default:
                rows.append(
                    {"name": f"species.{role}.{field.name}", "value": value, "unit": ""}
                    | {"source": "set in the scenario", "published": default}
                )
    return rows


def _format_setting(setting: float | Range) -> str:
    return " to ".join(dict.fromkeys(f"{bound:.6g}" for bound in np.atleast_1d(setting)))
