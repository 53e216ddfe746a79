"""Scores of a forecast against held-out surveys, including BACI reserve effects."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from habitats.errors import InputError, format_option
from kelpcast.calibration import skill as calibration_skill
from kelpcast.calibration.posterior_predictive import SurveyModel, simulate_true_values, tabulate_hypothesis_weights
from kelpcast.calibration.skill import MODEL_FORECAST, compute_discrete_interval
from kelpcast.comparison.estimates import compare_rmse, compute_prediction_interval
from kelpcast.execution.executors import Executor
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.loader import read_spatial_totals
from kelpcast.observations.surveys import NEVER_CLOSED_YEAR, Surveys, read_surveys
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.scenario.preparation import PreparedScenario
from local_dynamics.monte_carlo import create_process_rng
from management_areas.areas import WHOLE_MAP
from maps.figures import LINE_COLOURS
from maps.variables import format_area_title
from spatial.random_streams import LAST_SURVEY_YEAR_KEY

_YEARS_BEFORE = 10
_MAX_PANELS = 3


def _iter_baci_designs(
    study: PreparedScenario, surveys: Surveys, scored_years: range
) -> Iterator[tuple[dict[str, object], list[np.ndarray]]]:
    """Yield a before-after control-impact (BACI) design for each area and closure year.

    Each has its labels and the visit masks inside, outside, before and after. "After" is the later half of the
    scored years since closure, as effects take years to build.
    """
    rules, (site, year) = study.model.rules, surveys.visits[["site", "year"]].to_numpy().T
    area = (surveys.weights @ np.eye(len(rules.area_names))[rules.area]).argmax(axis=1)[site]
    area_masks = {name: area == index for index, name in enumerate(rules.area_names)} | {WHOLE_MAP: area >= 0}
    closure_year = surveys.closure_year[site]
    for name, is_in_area in area_masks.items():
        for first_closed_year in np.unique(closure_year[is_in_area & (closure_year < scored_years[-1])]).tolist():
            before = (first_closed_year - _YEARS_BEFORE <= year) & (year < first_closed_year)
            first_after_year = max((first_closed_year + scored_years[-1]) // 2 + 1, scored_years[0])
            after = (first_after_year <= year) & (year <= scored_years[-1])
            is_paired = is_in_area & np.isin(site, site[before]) & np.isin(site, site[after])
            inside, outside = (
                is_paired & (closure_year == side_year) for side_year in (first_closed_year, NEVER_CLOSED_YEAR)
            )
            if inside.any() and outside.any():
                labels = {
                    "area": name,
                    "closed": first_closed_year,
                    "after": f"{first_after_year} to {scored_years[-1]}",
                }
                labels |= {"sites_inside": len(set(site[inside]))}
                labels |= {"sites_outside": len(set(site[outside]))}
                yield labels, [inside, outside, before, after]


def _estimate_reserve_effects(
    study: PreparedScenario, surveys: Surveys, true_per_m2: np.ndarray, scored_years: range
) -> tuple[pd.DataFrame, list[Panel]]:
    """Compare observed and predicted BACI ratios: (after / before inside) / (after / before outside).

    `true_per_m2` is the model's density with shape (replicate, visit). Catchability cancels in the ratio.
    """
    rows, panels = [], []
    values = np.vstack([surveys.per_m2, true_per_m2]) + surveys.counted.background_per_m2
    for labels, (inside, outside, before, after) in _iter_baci_designs(study, surveys, scored_years):
        changes = [
            values[:, side & after].mean(axis=1) / values[:, side & before].mean(axis=1) for side in (inside, outside)
        ]
        row = {"survey": surveys.name} | labels
        for name, ratios in ("", changes[0] / changes[1]), ("_change_inside", changes[0]):
            row |= {f"observed{name}": ratios[0], f"predicted{name}": np.median(ratios[1:])}
        effect = (changes[0] / changes[1])[1:]
        rows.append(row | compute_prediction_interval(effect).to_columns("predicted"))
        if labels["area"] != WHOLE_MAP or not study.model.rules.has_areas:
            sides = {"Inside": inside, "Outside": outside}
            panels.append(_build_baci_panel(surveys, values, sides, before, labels))
    return pd.DataFrame(rows), panels[:_MAX_PANELS]


def _build_baci_panel(
    surveys: Surveys, values: np.ndarray, sides: dict[str, np.ndarray], before: np.ndarray, labels: dict[str, Any]
) -> Panel:
    """Plot each side relative to its mean before closure, so that the site effects cancel."""
    lines, year = [], surveys.visits["year"].to_numpy()
    for (name, side), colour in zip(sides.items(), LINE_COLOURS, strict=False):
        years = np.unique(year[side])
        means = np.column_stack([values[:, side & (year == visit_year)].mean(axis=1) for visit_year in years])
        observed, *runs = means / values[:, side & before].mean(axis=1, keepdims=True)
        median, interval = np.median(runs, axis=0), compute_prediction_interval(runs)
        lines.append(Line(name, years, median, interval, observations=(years, observed), colour=colour))
    return Panel(
        f"{surveys.name.capitalize()} ({format_area_title(labels['area'])})",
        y_label="Times the mean before closure",
        lines=lines,
        vertical_lines={"Closed": labels["closed"]},
        is_log=True,
    )


def _describe_reserve_effects(table: pd.DataFrame) -> list[str]:
    by_area = table[(table["area"] != WHOLE_MAP) | (table["area"] == WHOLE_MAP).all()]
    return [
        f"Reserves of {row.closed} ({format_area_title(row.area)}): the effect on {row.survey} was "
        f"{row.observed:.2g} times, and is predicted at {row.predicted:.2g} "
        f"({row.predicted_p05:.2g} to {row.predicted_p95:.2g}), from {row.sites_inside} site(s) "
        f"inside and {row.sites_outside} outside."
        for row in by_area.itertuples()
    ]


NO_CHANGE, COASTWIDE = "no change", "coastwide mean"
LAST_THREE, SITE_MEAN = "last three visits", "site mean"
_SAMPLE_COUNT = 2000


def compute_crps(samples: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return each column's continuous ranked probability score, E|X - y| - E|X - X'| / 2.

    See Gneiting and Raftery (2007). `samples` has shape (sample, value).
    """
    sample_count = len(samples)
    rank_weights = (2 * np.arange(sample_count) + 1 - sample_count) / sample_count**2
    return abs(samples - observed).mean(axis=0) - rank_weights @ np.sort(samples, axis=0)


def compute_pit_coverage(samples: np.ndarray, observed: np.ndarray, level: float) -> np.ndarray:
    """Return the fraction of each observation's probability integral transform inside the central interval.

    This is the non-randomised PIT for counts (Czado et al. 2009). Where nine forecasts in ten are zero, a zero is
    inside any interval, so plain coverage is too high. Its expectation is `level` for a calibrated forecast.
    """
    cdf_below, cdf_at = ((samples < observed + margin).mean(axis=0) for margin in (-1e-9, 1e-9))
    low, high = (1 - level) / 2, (1 + level) / 2
    overlap = np.clip(cdf_at, low, high) - np.clip(cdf_below, low, high)
    return np.divide(
        overlap, cdf_at - cdf_below, out=1.0 * (low < cdf_below) * (cdf_below < high), where=cdf_at > cdf_below
    )


def _compute_skill(visits: pd.DataFrame, forecast: str) -> dict[str, float]:
    """Return the scores of `forecast`. A baseline is a point forecast, so its CRPS is its mean absolute error."""
    error = visits[forecast] - visits["observed"]
    varies = min(visits[forecast].nunique(), visits["observed"].nunique()) > 1

    def compute_coverage(low: str, high: str) -> float:
        return visits["observed"].between(visits[low] - 1e-9, visits[high] + 1e-9).mean()

    coverage = {
        "coverage_90": compute_coverage("low", "high"),
        "coverage_50": compute_coverage("low_50", "high_50"),
        "shared_coverage_90": visits["inside_90"].mean(),
        "shared_coverage_50": visits["inside_50"].mean(),
    }
    return {
        "log_rmse": float(np.sqrt((error**2).mean())),
        "log_bias": error.mean(),
        "rank_correlation": spearmanr(visits[forecast], visits["observed"])[0] if varies else np.nan,
        **(coverage if forecast == MODEL_FORECAST else dict.fromkeys(coverage, np.nan)),
        "crps": visits["crps"].mean() if forecast == MODEL_FORECAST else error.abs().mean(),
    }


def _compare_with_baseline(visits: pd.DataFrame, baseline: str, rng: np.random.Generator) -> str:
    """Describe the difference in RMSE, with a cluster bootstrap over sites, as a site's visits are correlated."""
    squares = (visits[[MODEL_FORECAST, baseline]].sub(visits["observed"], axis=0) ** 2).assign(n=1)
    gain = compare_rmse(squares.groupby(visits["site"]).sum().to_numpy(), rng)
    model_rmse, baseline_rmse = (_compute_skill(visits, name)["log_rmse"] for name in (MODEL_FORECAST, baseline))
    outcome = "beats" if gain.is_increase else "loses to" if gain.is_decrease else "cannot be told from"
    return (
        f"{outcome} {baseline!r}: error {model_rmse:.2f} against {baseline_rmse:.2f} (95% interval of the gain, "
        f"{gain.low:.2f} to {gain.high:.2f})."
    )


def _simulate_surveys(
    study: PreparedScenario, all_surveys: Sequence[Surveys], scored_years: range, executor: Executor
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each survey, simulated log counts at its scored visits and the true density at all its visits.

    Replicates are divided among any hypotheses.
    """
    logs: list[list[np.ndarray]] = [[] for _ in all_surveys]
    true_per_m2: list[list[np.ndarray]] = [[] for _ in all_surveys]
    for hypothesis_index, alternative in enumerate(study.hypothesis_studies):
        replicate_streams = [
            streams
            for streams in study.build_random_streams()
            if study.model.get_hypothesis_index(streams.replicate) == hypothesis_index
        ]
        if not replicate_streams:
            continue
        main, *extra_surveys = (surveys.select_period(scored_years[0], scored_years[-1]) for surveys in all_surveys)
        models = [
            SurveyModel.from_main_survey(alternative, main),
            *(SurveyModel.from_extra_survey(alternative, extra) for extra in extra_surveys),
        ]
        predictions = simulate_true_values(
            ObservationOperator(
                alternative.model, [*(survey_model.predicted_visits for survey_model in models), *all_surveys]
            ),
            replicate_streams,
            executor,
        )
        for index, survey_model in enumerate(models):
            logs[index].append(np.vstack([*survey_model.simulate_log_counts(predictions[index], replicate_streams)]))
            true_per_m2[index].append(predictions[len(all_surveys) + index])
    return [
        (np.vstack(survey_logs), np.vstack(survey_per_m2))
        for survey_logs, survey_per_m2 in zip(logs, true_per_m2, strict=True)
    ]


def _tabulate_visits(surveys: Surveys, scored_years: range, logs: np.ndarray) -> pd.DataFrame:
    """Tabulate each scored visit with the model's forecast and the baselines."""
    later, earlier = (
        surveys.select_period(scored_years[0], scored_years[-1]),
        surveys.select_period(0, scored_years[0] - 1),
    )
    observed = later.to_observed_log(later.per_m2)
    visits = later.visits[["site", "year"]].assign(observed=observed)
    visits[MODEL_FORECAST] = logs.mean(axis=0)
    for level, suffix in (0.9, ""), (0.5, "_50"):
        visits[f"low{suffix}"], visits[f"high{suffix}"] = compute_discrete_interval(logs, level)
    visits["inside_90"], visits["inside_50"] = (compute_pit_coverage(logs, observed, level) for level in (0.9, 0.5))
    visits["crps"] = compute_crps(logs, observed)
    visits[["longitude", "latitude"]] = later.lon_lat[visits["site"]]
    if len(earlier.visits):
        before = earlier.visits.assign(log=earlier.to_observed_log(earlier.per_m2))
        visits[COASTWIDE] = before["log"].mean()
        for name, count in (NO_CHANGE, 1), (LAST_THREE, 3), (SITE_MEAN, len(before)):
            means = before.groupby("site").tail(count).groupby("site")["log"].mean()
            visits[name] = visits["site"].map(means).fillna(visits[COASTWIDE])
        visits["surveyed_before"] = visits["site"].isin(before["site"])
    return visits


def _score_visits(visits: pd.DataFrame, survey_suffix: str) -> tuple[pd.DataFrame, list[str]]:
    subsets, rows, findings, rng = {"all visits": visits}, [], [], create_process_rng(0, "resampling")
    baselines = [name for name in (NO_CHANGE, COASTWIDE, LAST_THREE, SITE_MEAN) if name in visits]
    if baselines and visits["surveyed_before"].any():
        subsets["sites surveyed before"] = visits[visits["surveyed_before"]]
    for name, subset in subsets.items():
        skills = {forecast: _compute_skill(subset, forecast) for forecast in (MODEL_FORECAST, *baselines)}
        rows += [
            {"visits": name, "count": len(subset), "forecast": forecast} | scores for forecast, scores in skills.items()
        ]
        # A further survey is compared with the best baseline alone, or there would be too many lines.
        best = sorted(baselines, key=lambda forecast: skills[forecast]["log_rmse"])[:1]
        findings += [
            f"On {name}{survey_suffix}, the run {_compare_with_baseline(subset, forecast, rng)}"
            for forecast in (best if survey_suffix else baselines)
        ]
    return pd.DataFrame(rows), findings


def _build_scatter_panel(visits: pd.DataFrame, name: str, title: str) -> Panel:
    limits = [visits["observed"].min(), visits["observed"].max()]
    lines = [Line("Visits", visits[name], visits["observed"], style="."), Line("Exact", limits, limits)]
    return Panel(title, "Forecast log density", "Observed log density", lines)


def score_forecast(
    study: PreparedScenario, first_year: int | None, last_year: int | None, executor: Executor
) -> Analysis:
    """Score the forecast against the transects, and against any barrens maps and tables of totals."""
    errors: list[str] = []
    sources, fitted_until = read_spatial_totals(study, errors), study.hindcast_until or 0
    if errors:
        raise InputError(*errors)
    held_out, training = [], []
    for source, is_fitted in sources:
        first_scored_year = first_year or (fitted_until + 1 if is_fitted else 0)
        is_scored = (first_scored_year <= source.years) & (source.years <= (last_year or 9999))
        if is_scored.any():
            held_out.append(source.select_rows(is_scored))
        training.append(source.select_rows(source.years < first_scored_year))
    if study.scenario.calibration.surveys:
        analysis = _score_transects(study, first_year, last_year, executor)
    elif held_out:
        analysis = Analysis(f"Skill of {study.scenario.name}", list(study.messages.warnings))
    else:
        raise InputError(
            f"There is nothing to score against. Give {format_option('surveys')}, or barrens maps or a "
            f"table of totals that are later than the fit or than {format_option('from_')}."
        )
    if not held_out:
        return analysis
    operator, rng = (
        ObservationOperator(study.model, held_out),
        create_process_rng(study.scenario.ensemble.seed, "scored maps"),
    )
    repeat_count = -(-_SAMPLE_COUNT // study.scenario.ensemble.replicates)
    rows = pd.concat(
        calibration_skill.compare_with_baselines(
            source, source.sample_observed_values(np.repeat(true_values, repeat_count, axis=0), rng), training
        )
        for source, true_values in zip(
            held_out, simulate_true_values(operator, study.build_random_streams(), executor), strict=True
        )
    ).reset_index(drop=True)
    table, lines = calibration_skill.tabulate_skill(rows), calibration_skill.describe_skill(rows, "By place")
    if any(
        is_fitted and first_year and first_year <= min(source.years.max(), fitted_until)
        for source, is_fitted in sources
    ):
        lines.insert(0, f"This is no test of skill: the fit saw figures up to {fitted_until}.")
    return replace(
        analysis,
        findings=analysis.findings + lines,
        summary=analysis.summary | {"skill_by_place": table.to_dict("records")},
        shown=table.round(2) if analysis.shown is None else analysis.shown,
        tables=analysis.tables | {"skill_by_place": table, "places": rows},
        method=f"{analysis.method} By place, the simple forecasts use the latest earlier figures. "
        f"{calibration_skill.SCORING_METHOD_TEXT}".strip(),
    )


def _score_transects(
    study: PreparedScenario, first_year: int | None, last_year: int | None, executor: Executor
) -> Analysis:
    section = study.scenario.calibration
    assert section.surveys is not None
    main = read_surveys(section.surveys, study, study.messages)
    fitted_until = int(study.model.get_draw(0).get(LAST_SURVEY_YEAR_KEY, 0))
    first_year = first_year or fitted_until + 1
    if first_year == 1:
        raise InputError(f"Give {format_option('from_')}, the first year to score. Earlier surveys make the baselines.")
    later = main.select_period(first_year, last_year or 9999)
    if later.visits.empty:
        raise InputError(
            f"{section.surveys.source.path.name} has no survey to score from {first_year}. Change "
            f"{format_option('from_')} or {format_option('to')}."
        )
    scored_years = range(first_year, later.visits["year"].max() + 1)
    extra_surveys = (read_surveys(survey_file, study, study.messages) for survey_file in section.more_surveys)
    all_surveys = [
        main,
        *(survey for survey in extra_surveys if len(survey.select_period(scored_years[0], scored_years[-1]).visits)),
    ]
    findings = list(dict.fromkeys(study.messages.warnings))
    if first_year <= fitted_until:
        findings.append(f"This is no test of skill: the scenario was fitted to surveys up to {fitted_until}.")
    if main.select_period(0, first_year - 1).visits.empty:
        findings.append(f"There are no baselines, as the file has no survey before {first_year}.")

    table_parts: dict[str, list[pd.DataFrame]] = {"skill": [], "visits": [], "reserve_effects": []}
    scatters: list[Panel] = []
    reserve_panels: list[Panel] = []
    for survey, (logs, true_per_m2) in zip(
        all_surveys, _simulate_surveys(study, all_surveys, scored_years, executor), strict=True
    ):
        visits = _tabulate_visits(survey, scored_years, logs)
        skill, lines = _score_visits(visits, "" if survey is main else f", for {survey.name}")
        effects, panels = _estimate_reserve_effects(study, survey, true_per_m2, scored_years)
        findings, reserve_panels = findings + lines, reserve_panels + panels[:1]
        for name, table in zip(table_parts, (skill, visits, effects), strict=True):
            if len(table):
                table_parts[name].append(table.assign(survey=survey.name) if all_surveys[1:] else table)
        forecasts = [MODEL_FORECAST] if all_surveys[1:] else skill["forecast"].unique()[:4]
        scatters += [
            _build_scatter_panel(visits, forecast, survey.name.capitalize() if all_surveys[1:] else forecast)
            for forecast in forecasts
        ]
    tables = {name: pd.concat(parts, ignore_index=True) for name, parts in table_parts.items() if parts}
    if "reserve_effects" in tables:
        findings += _describe_reserve_effects(tables["reserve_effects"])
    if len(study.model.hypotheses) > 1 and first_year > fitted_until:
        tables["fitted_weights"] = weights = tabulate_hypothesis_weights(study, later, executor)
        weight_changes = (f"{row.hypothesis} to {row.weight:.2f}" for row in weights.itertuples())
        findings.append(f"These visits would move the weights of {', '.join(weight_changes)}.")
    floors = ", ".join(f"ln({survey.name} per m² + {survey.counted.floor_per_m2:g})" for survey in all_surveys)
    return Analysis(
        f"Skill of {study.scenario.name}, {later.visits['year'].min()} to {scored_years[-1]}",
        findings,
        {name: tables[name].to_dict("records") for name in ("skill", "reserve_effects") if name in tables},
        tables["skill"].round(2),
        tables | {"surveys_left_out": main.excluded_rows},
        [*reserve_panels, *scatters],
        f"Errors are in {floors}. 'No change' repeats a site's last survey before {first_year}, "
        "'last three visits' the mean of its last three logs, and 'site mean' that of them all. "
        "Each takes the coastwide mean where it had none. Shared coverage splits ties, which "
        "counts are full of.",
        "Rings are observed; lines and bands are the model's median and 90%." if reserve_panels else "",
    )
