"""The manual's tables of results, from the commands' own files in docs/results."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from reference_pages import format_table

RESULTS = Path(__file__).parents[1] / "docs" / "results"
_MEASURES = {
    "barrens_cover_pct": "barrens, %",
    "urchins_millions": "urchins, millions",
    "urchin_kg_per_m2": "urchins, kg per m²",
    "urchins_per_m2_on_barrens": "urchins per m² on barrens",
    "urchins_per_m2_at_end": "urchins per m² at the trial's end",
    "large_lobsters_per_ha": "large lobsters per ha",
}
_REPORTED_PARAMETERS = "refuge_factor", "predation_share", "mainland_rise", "lobster_seen_mm"
_FORECASTS = {"flat": "a flat map", "nearest": "the nearest observation"}


def _read_result(name: str, **options: object) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv", **options)


def _format_rows(headers: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    return format_table(list(headers), [[str(cell) for cell in row] for row in rows])


def _format_interval(values: Iterable[float], format_spec: str = ".0f") -> str:
    return "{:{f}} ({:{f}} to {:{f}})".format(*values, f=format_spec)


def _round_to_two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _tabulate_forecast() -> str:
    frame = _read_result("hypotheses").set_index("hypothesis")
    answers, covers = frame.loc[:, "larval supply":], frame.filter(like="barrens_cover")
    rows = ([f"`{n}`", *answers.loc[n], _format_interval(covers.loc[n])] for n in frame.index)
    return _format_rows(["Hypothesis", *answers.columns.str.capitalize(), "Barrens in 2050, %"], rows)


def _tabulate_futures() -> str:
    rows = [[f"`{r.future}`", r.in_which, f"{r.barrens_cover_pct:.0f}"] for r in _read_result("futures").itertuples()]
    return _format_rows(["`--future`", "In which", "Barrens in 2050, roughly, %"], rows)


def _tabulate_evidence() -> str:
    def summarise_hypotheses(rows: pd.DataFrame) -> str:
        if rows.empty:
            return ""
        limits = dict.fromkeys(f"{_round_to_two_digits(value):g}" for value in rows["mean"].agg(["min", "max"]))
        misses = (abs(rows["mean"] - rows["observed"]) > 2 * rows["sd"]).sum()
        return " to ".join(limits) + (f", **{misses} of {len(rows)} miss**" if misses else "")

    rows = [
        [name, _MEASURES[measure], f"{observed:g} ± {_round_to_two_digits(group['sd'].iloc[0]):g}"]
        + [summarise_hypotheses(group[group["fitted"]]), summarise_hypotheses(group[~group["fitted"]])]
        for (name, measure, observed), group in _read_result("totals").groupby(
            ["total", "measure", "observed"], sort=False
        )
    ]
    headers = "Observed, with its assumed SD", "Hypotheses fitted to it", "Those that were not"
    return _format_rows(["Evidence", "Measure", *headers], rows)


def _tabulate_parameters() -> str:
    frame = _read_result("fitted_parameters").query("parameter in @_REPORTED_PARAMETERS")
    frame["cell"] = [
        _format_interval(row, "g") for row in frame[["median", "p05", "p95"]].map(_round_to_two_digits).to_numpy()
    ]
    wide = frame.pivot(index="hypothesis", columns="parameter", values="cell")
    wide = wide.loc[frame["hypothesis"].unique(), list(_REPORTED_PARAMETERS)].fillna("1, as in TRITON")
    verdicts = _read_result("fitted_verdict", index_col="hypothesis")
    rows = (
        [f"`{n}`", f"{verdicts.r_hat[n]:.2f}", f"{verdicts.effective_draws[n]:.0f}", *row] for n, row in wide.iterrows()
    )
    return _format_rows(["Hypothesis", "R-hat", "Effective draws", *(f"`{n}`" for n in wide)], rows)


def _tabulate_regions_2011() -> str:
    """Tabulate regional skill. The coast's growth is from IMAS's totals, so that baseline uses held-out data."""
    frame = _read_result("regions_2011")
    forecasts = {"kelpcast": frame["kelpcast"], "No change since 2001/02": frame["nearest"]}
    forecasts["No change, times the coast's growth"] = frame["nearest"] + np.log(5856 / 4147)
    rows = [
        [name, f"{((forecast - frame['observed']) ** 2).mean() ** 0.5:.2f}"]
        + [f"{(forecast - frame['observed']).mean():+.2f}"]
        + [f"{frame['inside_kelpcast'].sum()} of {len(frame)}" if name == "kelpcast" else ""]
        for name, forecast in forecasts.items()
    ]
    return _format_rows(["Forecast", "Error", "Bias", "Inside the 90% band"], rows)


def _tabulate_reserve_causes() -> str:
    frame, suffixes = _read_result("reserve_causes", index_col="check"), ("", "_rise")
    rows = [
        [name, *(_format_interval(row[[n + suffix for n in ("median", "p05", "p95")]], ".2f") for suffix in suffixes)]
        for name, row in frame.iterrows()
    ]
    rows.append(["**What divers counted**", *(f"{frame['observed' + e].iloc[0]:.2f}" for e in suffixes)])
    return _format_rows(["If", "Inside over outside, 2005 to 2012", "Times that of 1992 and 1993"], rows)


def _format_cross_validation(name: str) -> str:
    frame = _read_result(name).query("count > 1").replace({"evidence": _MEASURES, "forecast": _FORECASTS})
    rows = (
        [r.evidence, r.count, r.forecast, f"{r.error:.2f}", f"{r.coverage_90:.0%}"]
        + ["" if np.isnan(r.rank_correlation) else f"{r.rank_correlation:.2f}"]
        for r in frame.itertuples()
    )
    headers = "Error", "Inside the 90% band", "Rank correlation of places"
    return _format_rows(["Evidence", "Figures", "Forecast", *headers], rows)


def _tabulate_folds() -> str:
    return _format_cross_validation("cross_validation")


def _tabulate_islands_folds() -> str:
    return _format_cross_validation("islands_cross_validation")


def _tabulate_plan() -> str:
    cover_by_option = _read_result("plan_hypotheses").groupby("option")["barrens_cover_pct"]
    rows = [
        [
            row.option,
            f"{row.catch_t:.0f}",
            _format_interval([row.barrens_cover_pct, row.barrens_cover_pct_p05, row.barrens_cover_pct_p95]),
            f"{cover_by_option.min()[row.option]:.0f} to {cover_by_option.max()[row.option]:.0f}",
            f"{row.barrens_risk:.0%}",
            f"{row.floor_risk:.0%}",
        ]
        for row in _read_result("plan").itertuples()
    ]
    risks = "Risk of over 15% barrens", "Risk of a stock under 20%"
    return _format_rows(["TAC", "Mean catch, t", "Barrens, %", "The hypotheses' means", *risks], rows)


def _tabulate_skill() -> str:
    frame = _read_result("skill_2011").query("visits == 'all visits' and survey == 'urchins'").sort_values("log_rmse")
    rows = frame.set_index("forecast")[["log_rmse", "log_bias", "crps"]].map("{:.2f}".format)
    return _format_rows(["Forecast", "Error", "Bias", "CRPS"], rows.reset_index().to_numpy())


def _tabulate_mixture() -> str:
    frame = _read_result("mixture_coverage").set_index("truth")
    frame = frame.loc[[*frame.columns[1:-1], "any"]]
    rows = ([name, f"{row.trials:.0f}", *map("{:.0%}".format, row.drop("trials"))] for name, row in frame.iterrows())
    return _format_rows(["The truth", "Trials", *frame.columns[:-1]], rows)


def _tabulate_islands_skill() -> str:
    rows = []
    for year in 2002, 2011:
        frame = _read_result(f"islands_skill_{year}").query("visits == 'sites surveyed before'")
        for name, group in frame.groupby("survey", sort=False):
            model_row, best = group.iloc[0], group[1:].sort_values("log_rmse").iloc[0]
            errors = f"{model_row.log_rmse:.2f}", f"{best.log_rmse:.2f} ({best.forecast})"
            rows.append([year, name, model_row["count"], *errors, f"{model_row.shared_coverage_90:.0%}"])
    headers = "kelpcast's error", "Best simple forecast's", "Inside the 90% interval"
    return _format_rows(["Fitted to", "Survey", "Visits", *headers], rows)


def _tabulate_islands_effects() -> str:
    first, second = (_read_result(f"islands_effects_{y}").query("area == 'east'") for y in (2002, 2011))
    columns = ["predicted", "predicted_p05", "predicted_p95"]
    cells = [[_format_interval(row, ".2g") for row in group[columns].to_numpy()] for group in (first, second)]
    rows = zip(first["survey"], first["observed"].map("{:.2g}".format), *cells, strict=True)
    return _format_rows(["Effect on", "Observed", "Predicted from 2002", "Predicted from 2011"], rows)


def build_result_tables() -> dict[str, str]:
    """Return each Markdown table, keyed by its marker in docs/, which is its function's name without `_tabulate_`."""
    builders = [
        _tabulate_forecast,
        _tabulate_futures,
        _tabulate_evidence,
        _tabulate_parameters,
        _tabulate_plan,
        _tabulate_regions_2011,
        _tabulate_skill,
        _tabulate_folds,
    ]
    builders += [
        _tabulate_reserve_causes,
        _tabulate_mixture,
        _tabulate_islands_skill,
        _tabulate_islands_effects,
        _tabulate_islands_folds,
    ]
    return {build.__name__.removeprefix("_tabulate_"): build() for build in builders}
