"""An option's results against its baseline, by area, on the map and at one location."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.sparse import csr_array

from habitats import crs as habitats_crs
from habitats.errors import InputError
from habitats.zonal_statistics import compute_overlap_fractions
from kelpcast.comparison.estimates import compare_paired, compute_prediction_interval
from kelpcast.forecast.dataset import compute_local_evidence
from kelpcast.forecast.shortfalls import describe_shortfalls
from kelpcast.observations.loader import read_spatial_totals
from kelpcast.observations.surveys import read_surveys
from kelpcast.planning.options import Plan
from kelpcast.planning.sweep import aggregate_planned_areas
from kelpcast.planning.valuation import compute_npv_aud, get_valuation_years
from kelpcast.reporting import charts, forecast_page
from kelpcast.reporting.charts import Line, Panel
from kelpcast.scenario.posterior_file import read_sites
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.web.options import SettingError
from kelpcast.web.session import TRACED_LAYERS, ComparisonArm, OptionRun, Session, stack_replicate_series
from maps import figures
from maps.cell_grid import build_grid_coordinates
from maps.variables import MAPS, SERIES, describe_prediction_interval, format_area_title, format_number
from spatial.area_series import EXTENSIVE_BARRENS_THRESHOLD_PCT

NOT_SIGNIFICANT, NO_CHANGE = "too small to tell from chance", "no change"


class FormattedChange(NamedTuple):
    """A paired difference as display text. `margin` is its 95% error, and `verdict` is empty if it is significant."""

    before: str
    after: str
    change: str
    margin: str
    verdict: str

    @classmethod
    def from_replicates(cls, before: np.ndarray, after: np.ndarray, digits: int, unit: str = "") -> FormattedChange:
        """Summarise paired values, each with shape (replicate_count,). Booleans give probabilities, in %."""
        difference, scale = compare_paired(before, after), 100 if before.dtype == bool else 1
        before_text, after_text = (format_number(values.mean() * scale, digits) + unit for values in (before, after))
        if np.all(before == after) or scale * max(abs(difference.low), abs(difference.high)) < 0.5 * 10.0**-digits:
            return cls(before_text, after_text, "", "", NO_CHANGE)
        change, margin = f"{scale * difference.mean:+z,.{digits}f}", format_number(scale * difference.margin, digits)
        return cls(before_text, after_text, change, margin, "" if difference.is_significant else NOT_SIGNIFICANT)


def _compute_metrics(
    session: Session, arm: ComparisonArm, results: xr.Dataset, areas: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Return each headline metric for `areas`, with shape (replicate_count,)."""
    plan = session.build_plan(arm.study, areas)

    def select_series(name: str) -> np.ndarray:
        plan_years = slice(plan.first_year, plan.year)
        return aggregate_planned_areas(results, name, plan).sel(year=plan_years).values.astype(float)

    return {
        "catch": select_series("catch_t").mean(axis=1),
        "risk": select_series("legal_pct_of_unfished")[:, -1] < plan.floor_pct,
        "kelp": (1 - select_series("barrens_cover_pct")[:, -1] / 100) * plan.reef_ha,
        "barrens": select_series("barrens_cover_pct")[:, -1],
        "money": compute_npv_aud(results, arm.study.model.rules, plan) / 1e6,
    }


def _compare_by_area(
    session: Session, arms: tuple[ComparisonArm, ComparisonArm], results: list[xr.Dataset]
) -> Iterator[tuple[str, dict[str, FormattedChange]]]:
    names = session.study.model.rules.area_names
    baseline_density = results[0]["fishable_kg_per_ha"].sel(year=session.plan.first_year, drop=True)
    results = [dataset.assign(usual_fishable_kg_per_ha=baseline_density) for dataset in results]
    groups = {format_area_title(name): (index,) for index, name in enumerate(names) if len(names) > 1}
    for title, areas in ({"Whole coast": session.plan.areas} | groups).items():
        before, after = (
            _compute_metrics(session, arm, dataset, areas) for arm, dataset in zip(arms, results, strict=True)
        )
        after["money"], before["money"] = after["money"] - before["money"], np.zeros(len(before["money"]))
        digits = {"catch": 1, "risk": 0, "kelp": 0, "barrens": 1, "money": 1}
        if before["catch"].mean() < 10:  # a small coast
            digits |= {"kelp": 1, "money": 2}
        units = {"risk": "%", "barrens": "%"}
        yield (
            title,
            {
                key: FormattedChange.from_replicates(before[key], after[key], digits[key], units.get(key, ""))
                for key in before
            },
        )


def describe_barrens_change(change: FormattedChange, subject: str, year: int) -> str:
    """Describe `change` in one or two sentences."""
    if change.verdict == NO_CHANGE:
        return f"{subject} in {year} stay at {change.after}."
    if change.verdict:
        return f"{subject} in {year} are {change.after}. The change is {NOT_SIGNIFICANT}."
    return f"{subject} in {year} go from {change.before} to {change.after}."


def build_answer_context(session: Session, option_run: OptionRun, count: int) -> dict[str, Any]:
    """Build the template context of answer.html from `count` replicates."""
    arms = option_run.run_paired(count)
    results = [stack_replicate_series(arm.study, arm.runs) for arm in arms]
    rows, plan, option = dict(_compare_by_area(session, arms, results)), session.plan, option_run.option
    cover, is_changed = rows["Whole coast"]["barrens"], bool(option.changes_rules or option.future)
    baseline_warnings = session.study.messages.warnings
    return {
        "headline": describe_barrens_change(cover, "Barrens", plan.year)
        if is_changed
        else f"As things stand, barrens cover {cover.after} of the reef in {plan.year}.",
        "rows": rows,
        "is_changed": is_changed,
        "hypothesis": option.hypothesis,
        "plan": plan,
        "valuation_years": get_valuation_years(plan),
        "shortfalls": describe_shortfalls(results[1], plan.first_year, plan.year),
        "warnings": [
            warning for warning in option_run.runner.query.study.messages.warnings if warning not in baseline_warnings
        ],
    }


def _aggregate_to_cells(arm: ComparisonArm, year: int) -> dict[str, np.ndarray]:
    """Return each layer's area-weighted cell means in `year`, with shape (replicate_count, cell_count)."""
    values, study = arm.get_traced_layers(year)
    cell, reef_m2 = study.model.cell, study.model.reef_m2
    fractions = (reef_m2 / np.bincount(cell, reef_m2)[cell]).astype(np.float32)
    to_cells = csr_array((fractions, (cell, np.arange(len(cell)))))
    layers = {name: (to_cells @ values[:, index].T).T for index, name in enumerate(TRACED_LAYERS)}
    return layers | {"barrens_probability": layers["barrens_cover"] > EXTENSIVE_BARRENS_THRESHOLD_PCT}


def build_static_maps(study: PreparedScenario) -> xr.Dataset:
    """Build a dataset of the reef cells, with the maps that are constant over time."""
    parcels, model = study.geography.parcels, study.model
    layers = {"reef_area": np.bincount(model.cell, model.reef_m2) / 1e4}
    layers["local_evidence"] = compute_local_evidence(model)
    coordinates = build_grid_coordinates(parcels.grid, np.unique(parcels.cell))
    return xr.Dataset({name: ("cell", values) for name, values in layers.items()}, coordinates)


def build_year_map(option_run: OptionRun, count: int, year: int, map_type: str) -> dict[str, Any]:
    """Encode the map of the "option", the "baseline" or the "change". Non-significant changes are set to zero."""
    baseline_arm, option_arm = option_run.run_paired(count)
    if map_type == "change":
        baseline_layers, layers = _aggregate_to_cells(baseline_arm, year), {}
        for name, option_values in _aggregate_to_cells(option_arm, year).items():
            difference = compare_paired(baseline_layers[name], option_values)
            layers[f"{name}_difference"] = np.where(difference.is_significant, difference.mean, 0)
    else:
        arm = baseline_arm if map_type == "baseline" else option_arm
        layers = {name: values.mean(axis=0) for name, values in _aggregate_to_cells(arm, year).items()}
    maps = build_static_maps(baseline_arm.study).assign({name: ("cell", values) for name, values in layers.items()})
    return forecast_page.encode_maps(maps.assign_coords(map_year=[year]), baseline_arm.study.basemap)


WHOLE_COAST = "Whole coast"
_MAX_SITE_DISTANCE_M, _TOWN_RADIUS_M, _MAX_SURVEY_ROWS = 250, 2000, 12
_MEASURE_TITLES = {"urchin_kg_per_m2": "Urchins (kg per m²)"} | {
    name: variable.title for name, variable in SERIES.items()
}


class Place(NamedTuple):
    """A named location that the page can report on."""

    name: str
    shape: shapely.Geometry | None  # None is the whole coast


def list_named_places(study: PreparedScenario) -> dict[str, list[Place]]:
    """Return the named places that contain reef, by group heading."""
    basemap, parcels = study.basemap, study.geography.parcels
    reef_tree, places_by_kind = shapely.STRtree(parcels.shape), {"": [Place(WHOLE_COAST, None)]}
    shapes_by_kind = {
        "Areas": {format_area_title(name): shape for name, shape in basemap.areas.items()},
        "Zones": study.geography.get_named_zones(),
        "Reserves": basemap.zones["reserves"].shapes,
        "Reef nearest to": {
            name: shapely.Point(parcels.xy_m[reef_tree.nearest(shapely.Point(position))]).buffer(_TOWN_RADIUS_M, 4)
            for name, position in basemap.places.items()
        },
    }
    for kind, shapes in shapes_by_kind.items():
        places_by_kind[kind] = [
            Place(name, shape) for name, shape in shapes.items() if len(reef_tree.query(shape, "intersects"))
        ]
    return {kind: places for kind, places in places_by_kind.items() if places}


def _compute_reef_overlap_m2(study: PreparedScenario, shape: shapely.Geometry | None) -> np.ndarray:
    """Return each parcel's reef area inside `shape`, with shape (parcel_count,)."""
    if shape is None:
        return study.model.reef_m2
    fractions = compute_overlap_fractions(study.geography.parcels, np.array([shape], object))
    return fractions.toarray()[0] * study.model.reef_m2


def _compute_place_series(arm: ComparisonArm, shape: shapely.Geometry | None) -> np.ndarray:
    """Return the area-weighted means inside `shape`, with shape (layer_count, replicate_count, year_count)."""

    @cache
    def compute_weights(parcel_count: int) -> tuple[np.ndarray, np.ndarray]:
        is_current_study = parcel_count == len(arm.study.model.reef_m2)
        reef_m2 = _compute_reef_overlap_m2(arm.study if is_current_study else arm.checkpoint_study, shape)
        return np.flatnonzero(reef_m2), (reef_m2[reef_m2 > 0] / reef_m2.sum()).astype(np.float32)

    def compute_mean(layers: np.ndarray) -> np.ndarray:
        parcels, fractions = compute_weights(layers.shape[1])
        return layers[:, parcels].astype(np.float32) @ fractions

    if shape is None:  # the coastwide means are already recorded
        names = "barrens_cover_pct", "urchins_per_m2", "large_lobsters_per_ha"
        return np.array([[run.record[name][:, -1] for run in arm.runs] for name in names])
    return np.array([[compute_mean(layers) for layers in run.trace] for run in arm.runs]).transpose(2, 0, 1)


def _describe_limit_crossing(cover: np.ndarray, plan: Plan) -> str:
    """Describe when `cover`, with shape (replicate_count, year_count), is likely to exceed the barrens limit.

    The fitted years are excluded, because they do not indicate when a reef crossed the limit.
    """
    years, limit_pct = plan.study.model.years, plan.settings.barrens_limit_pct
    current_year = max(plan.first_year - 1, years[0])
    is_over = cover[:, years.index(current_year) :] >= limit_pct
    crossed_fraction = np.maximum.accumulate(is_over, axis=1).mean(axis=0)
    probability_text = f"The chance of that in {plan.year} is {is_over[:, plan.year - current_year].mean():.0%}."
    if crossed_fraction[0] >= 0.5:
        return f"it is more likely than not already past {limit_pct:g}% barrens. {probability_text}"
    if crossed_fraction[-1] >= 0.5:
        crossing_year = current_year + int(np.argmax(crossed_fraction >= 0.5))
        return f"it is more likely than not to pass {limit_pct:g}% barrens by {crossing_year}. {probability_text}"
    return f"it is unlikely to pass {limit_pct:g}% barrens by {years[-1]}. {probability_text}"


class SurveyIndex:
    """A spatial lookup of the scenario's observations. The surveys behind a stored fit may be unavailable."""

    def __init__(self, study: PreparedScenario) -> None:
        self._study, self.warnings = study, list[str]()
        self._place_observations = [dataset for dataset, _ in read_spatial_totals(study, self.warnings)]
        self._transects, section = [], study.scenario.calibration
        for survey_config in (
            survey_config
            for survey_config in (section.surveys, *section.more_surveys)
            if survey_config and survey_config.file
        ):
            try:
                self._transects.append(read_surveys(survey_config, study, study.messages))
            except InputError as error:
                self.warnings += error.problems

    @cached_property
    def _fitted_sites_m(self) -> np.ndarray:
        study = self._study.hypothesis_studies[0]
        if not (study.scenario.fitted and study.scenario.fitted.sites):
            return np.empty((0, 2))
        sites = read_sites(study.scenario.fitted.sites.source, study.scenario.hypothesis)
        crs = habitats_crs.LON_LAT, study.geography.parcels.grid.crs
        return np.column_stack(habitats_crs.transform(sites["longitude"], sites["latitude"], *crs))

    @staticmethod
    def _is_near(xy_m: np.ndarray, shape: shapely.Geometry | None) -> np.ndarray:
        if shape is None:
            return np.ones(len(xy_m), bool)
        return shapely.dwithin(shape, shapely.points(xy_m), _MAX_SITE_DISTANCE_M)

    def count_fitted_sites(self, shape: shapely.Geometry | None) -> int:
        """Count the fitted survey sites in or near `shape`."""
        return int(self._is_near(self._fitted_sites_m, shape).sum())

    def _iterate_rows(self, shape: shapely.Geometry | None) -> Iterator[tuple[int, str, str, float]]:
        for surveys in self._transects:
            visits = surveys.visits[self._is_near(surveys.xy_m, shape)[surveys.sites]]
            for year, year_visits in visits.groupby("year"):
                measure_title = f"{surveys.name.capitalize()} per m²"
                yield (
                    year,
                    f"{len(year_visits)} dive site(s)",
                    measure_title,
                    year_visits["count"].sum() / year_visits.area_m2.sum(),
                )
        overlap_fraction = _compute_reef_overlap_m2(self._study, shape) / self._study.model.reef_m2
        for dataset in self._place_observations:
            rows = dataset.rows.assign(inside_m2=dataset.counted_m2 @ overlap_fraction).query("inside_m2 > 0")
            measure_title = _MEASURE_TITLES.get(dataset.measure, dataset.measure)
            for year, year_rows in rows.groupby("year"):
                if dataset.is_map or len(year_rows) > 3:
                    location = dataset.name if dataset.is_map else f"{dataset.name}, {len(year_rows)} zones"
                    yield year, location, measure_title, np.average(year_rows["value"], weights=year_rows["inside_m2"])
                else:
                    yield from (
                        (year, f"All of {row.place}", measure_title, row.value) for row in year_rows.itertuples()
                    )

    def build_table(self, shape: shapely.Geometry | None) -> pd.DataFrame:
        """Tabulate the most recent observations in `shape`."""
        rows = [(*row[:3], f"{row[3]:.3g}") for row in sorted(self._iterate_rows(shape), reverse=True)]
        return pd.DataFrame(rows[:_MAX_SURVEY_ROWS], columns=["Year", "Where", "What", "Found"])


def build_place_context(
    session: Session, survey_index: SurveyIndex, option_run: OptionRun, count: int, place: Place
) -> dict[str, Any]:
    """Build the template context of place.html from `count` replicates."""
    plan, years, arms = session.plan, session.study.model.years, option_run.run_paired(count)
    if not (reef_ha := _compute_reef_overlap_m2(arms[0].study, place.shape).sum() / 1e4):
        raise SettingError({"place": "There is no reef there."})
    is_changed = bool(option_run.option.changes_rules or option_run.option.future)
    series_by_label = {"Baseline": _compute_place_series(arms[0], place.shape)}
    series_by_label |= {"This option": _compute_place_series(arms[1], place.shape)} if is_changed else {}
    final_cover = [series[0, :, years.index(plan.year)] for series in series_by_label.values()]
    panels = []
    for layer, name in enumerate(TRACED_LAYERS):
        lines = [
            Line(label, years, series[layer].mean(0), compute_prediction_interval(series[layer]))
            for label, series in series_by_label.items()
        ]
        levels = {} if layer else {"Limit": plan.settings.barrens_limit_pct}
        panels.append(Panel(MAPS[name].title, lines=lines, horizontal_lines=levels, from_zero=True))
    change = describe_barrens_change(
        FormattedChange.from_replicates(final_cover[0], final_cover[-1], 1, "%"), "Barrens", plan.year
    )
    sentences = [change] if is_changed else []
    baseline_text, option_text = (
        _describe_limit_crossing(series[0], plan)
        for series in (series_by_label["Baseline"], [*series_by_label.values()][-1])
    )
    if baseline_text == option_text:
        sentences.append(f"{'Either way' if is_changed else 'As things stand'}, {baseline_text}")
    else:
        sentences += [f"Under the baseline, {baseline_text}", f"Under this option, {option_text}"]
    return {
        "name": place.name,
        "reef_ha": format_number(reef_ha, 1 if reef_ha < 100 else 0),
        "replicates": len(arms[0].runs),
        "spread": describe_prediction_interval(len(arms[0].runs)),
        "sentences": sentences,
        "charts": [(panel.title, figures.to_data_uri(charts.draw_single_panel(panel))) for panel in panels],
        "surveys": survey_index.build_table(place.shape),
        "fitted_sites": survey_index.count_fitted_sites(place.shape),
        "warnings": survey_index.warnings,
    }
