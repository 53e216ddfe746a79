"""A forecast's summary sentences and tables, overall and by hypothesis."""

from collections.abc import Sequence
from datetime import date
from operator import itemgetter

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.comparison.estimates import (
    Estimate,
    PairedDifference,
    compare_estimates,
    compare_paired,
    compute_prediction_interval,
    estimate_mean,
    estimate_risk,
)
from kelpcast.forecast import dataset
from kelpcast.forecast.shortfalls import describe_hindcast_shortfalls, describe_shortfalls
from kelpcast.reporting.tables import build_area_table
from maps import hypothesis_split
from maps.hypothesis_split import HypothesisResults
from maps.variables import (
    BREAK_EVEN_BINDS,
    STOCK_IF_TAC_CAUGHT,
    STOCK_LIMIT_PCT,
    describe_prediction_interval,
    format_area_title,
    format_as_condition,
    format_number,
    format_with_interval,
    get_observed_series,
)


def _describe_break_even(results: xr.Dataset) -> list[str]:
    """Describe the area and year in which `fishery.break_even` most raises the 5th-percentile stock."""
    if BREAK_EVEN_BINDS not in results:
        return []
    stopped_years = results[BREAK_EVEN_BINDS].isel(area=-1).sum("year")
    if not stopped_years.any():
        return ["fishery.break_even never stops the boats short of a TAC."]
    stocks = results[["legal_pct_of_unfished", STOCK_IF_TAC_CAUGHT]]
    stocks_p05 = stocks.reduce(
        lambda values, axis: compute_prediction_interval(np.moveaxis(values, axis, 0)).low, "replicate"
    )
    overstatement = stocks_p05["legal_pct_of_unfished"] - stocks_p05[STOCK_IF_TAC_CAUGHT]
    year_index, area_index = np.unravel_index(
        overstatement.transpose("year", "area").values.argmax(), overstatement.shape
    )
    stocks, stocks_p05 = (
        stocks.isel(year=year_index, area=area_index),
        stocks_p05.isel(year=year_index, area=area_index),
    )
    risks = [estimate_risk(stock < STOCK_LIMIT_PCT).mean for stock in stocks.data_vars.values()]
    return [
        f"fishery.break_even stops the boats short of a TAC in {float((stopped_years > 0).mean()):.0%} "
        f"of replicates, for {float(stopped_years.mean()):.1f} years on average. If the TAC "
        f"is caught, {format_area_title(str(stocks['area'].item())).lower()} in {int(stocks['year'])} has a "
        f"5th-percentile stock of {float(stocks_p05[STOCK_IF_TAC_CAUGHT]):.1f}% of unfished and not "
        f"{float(stocks_p05['legal_pct_of_unfished']):.1f}%, and a risk of {risks[1]:.0%} and not "
        f"{risks[0]:.0%} of being under {STOCK_LIMIT_PCT}%."
    ]


RISE, FALL, UNCLEAR = "rise", "fall", "no clear change"


def _build_hypothesis_row(part: HypothesisResults, from_year: int) -> dict[str, object]:
    row: dict[str, object] = {"hypothesis": part.name, "weight": part.weight}
    if part.replicate_count:
        cover = part.results["barrens_cover_pct"].isel(area=-1).astype(float)
        final_cover = cover.isel(year=-1).values
        change = compare_paired(cover.sel(year=from_year), final_cover)
        row |= {"year": int(cover["year"][-1]), "barrens_cover_pct": final_cover.mean()}
        row |= compute_prediction_interval(final_cover).to_columns("barrens_cover_pct")
        row |= {"change_from": from_year, "change_points": change.mean}
        row["direction"] = RISE if change.is_increase else FALL if change.is_decrease else UNCLEAR
    metadata = {"weight_source": part.weight_source, "description": part.description}
    return row | {"replicates": part.replicate_count} | metadata | dict(part.answers)


def build_hypothesis_table(results: xr.Dataset, planned_year: int) -> pd.DataFrame:
    """Build hypotheses.csv. Changes are measured from the first year that a plan could alter."""
    years = results["year"].values
    from_year = planned_year if years[0] <= planned_year < years[-1] else int(years[0])
    return pd.DataFrame(
        _build_hypothesis_row(part, from_year) for part in hypothesis_split.split_by_hypothesis(results)
    )


def build_question_table(results: xr.Dataset) -> pd.DataFrame:
    """Build questions.csv: the final year's barrens cover over the replicates that have each answer."""
    rows = []
    for question, answers in hypothesis_split.split_by_answer(results).items():
        answer_rows = []
        for answer, series in answers.items():
            cover = series["barrens_cover_pct"].isel(area=-1, year=-1).astype(float)
            estimate = estimate_mean(cover)
            answer_rows.append(
                {"question": question, "answer": answer, "year": int(cover["year"])}
                | {"barrens_cover_pct": estimate.mean, "sampling_error_points": estimate.margin}
                | compute_prediction_interval(cover).to_columns("barrens_cover_pct")
                | {"replicates": len(cover)}
            )
        rows += sorted(answer_rows, key=itemgetter("barrens_cover_pct"))
    return pd.DataFrame(rows)


def _compare_extreme_answers(rows: pd.DataFrame) -> PairedDifference:
    """Compare the last and the first of a question's rows in questions.csv, which share no replicates."""
    extremes = rows[["barrens_cover_pct", "sampling_error_points"]].to_numpy()[[0, -1]]
    return compare_estimates(*(Estimate(mean, mean - margin, mean + margin) for mean, margin in extremes))


def _describe_questions(questions: pd.DataFrame) -> list[str]:
    """Return a sentence for each question, in descending order of its effect on barrens cover."""
    range_by_line = {}
    for question, rows in questions.groupby("question", sort=False):
        effect = _compare_extreme_answers(rows)
        clauses = [f"{row.barrens_cover_pct:.0f}% if “{row.answer}”" for row in rows.itertuples()]
        line = f"By {question}, the mean is {', '.join(clauses[:-1])} and {clauses[-1]}"
        range_by_line[line + ("." if effect.is_significant else ", which is within the sampling error.")] = effect.mean
    return sorted(range_by_line, key=lambda line: -range_by_line[line])


def describe_hypotheses(table: pd.DataFrame, questions: pd.DataFrame) -> list[str]:
    """Describe the range and direction of barrens cover across hypotheses, if there are at least two."""
    if len(table) < 2:
        return []
    simulated, lines = table[table["replicates"] > 0], []
    if len(simulated) > 1:
        ordered = simulated.sort_values("barrens_cover_pct")
        lowest, highest = ordered.iloc[0], ordered.iloc[-1]
        lines = [
            f"The mean runs from {lowest.barrens_cover_pct:.0f}%, {format_as_condition(lowest.description)}, to "
            f"{highest.barrens_cover_pct:.0f}%, {format_as_condition(highest.description)}."
        ]
        lines = [*(_describe_questions(questions) if len(questions) else lines), _describe_direction(simulated)]
    if len(simulated) < len(table):
        lines.append(f"Only {len(simulated)} of the {len(table)} hypotheses were run. Raise the replicates.")
    return lines


def _describe_direction(simulated: pd.DataFrame) -> str:
    counts, period = simulated["direction"].value_counts(), f"after {int(simulated['change_from'].iloc[0])}"
    if len(counts) == 1 and UNCLEAR in counts:
        return f"None of the {len(simulated)} hypotheses gives a clear rise or fall {period}."
    if len(counts) == 1:
        return f"All {len(simulated)} hypotheses agree that barrens {counts.index[0]} {period}."
    phrases = {RISE: "rise", FALL: "fall", UNCLEAR: "show no clear change"}
    clauses = [f"{phrases[direction]} under {counts[direction]}" for direction in phrases if direction in counts]
    return (
        f"The {len(simulated)} hypotheses do not agree on the direction {period}: barrens "
        f"{', '.join(clauses[:-1])} and {clauses[-1]}."
    )


def format_hypothesis_table(table: pd.DataFrame) -> pd.DataFrame:
    """Format hypotheses.csv for the report."""
    return pd.DataFrame(
        {
            "Hypothesis": f"{row.name}: {row.description}",
            f"Barrens % in {int(table['year'].max())}": (
                f"{row.barrens_cover_pct:.0f} ({row.barrens_cover_pct_p05:.0f} to {row.barrens_cover_pct_p95:.0f})"
                if row.replicates
                else "not run"
            ),
            "Weight": f"{row.weight:.2f}",
            "Source of the weight": row.weight_source,
        }
        for _, row in table.set_index("hypothesis").iterrows()
    )


UNFITTED_NOTICE = "This coast is not fitted to any survey, so these figures are only an illustration."


def summarise_areas(results: xr.Dataset) -> tuple[str, pd.DataFrame]:
    """Return the title and the formatted rows of the report's table of areas in the final year."""
    table = build_area_table(results)
    year = table["year"].max()

    def format_interval(row: pd.Series, name: str) -> str:
        return format_with_interval(row[name], row[f"{name}_p05"], row[f"{name}_p95"])

    rows = [
        {
            "Area": row["area"],
            "Reef ha": format_number(row["reef_ha"]),
            "Barrens %": format_interval(row, "barrens_cover_pct"),
            "Catch t": format_number(row["catch_t"], 1),
            "Shortfall t": format_number(row["shortfall_t"], 1),
            "Lobsters, % of unfished": format_interval(row, "legal_pct_of_unfished"),
        }
        for _, row in table[table["year"] == year].iterrows()
    ]
    if region := _find_surveyed_region(results):
        rows.append({"Area": region[0], "Barrens %": format_with_interval(*region[1])})
    return f"In {year}: mean (5th to 95th percentile)", pd.DataFrame(rows).fillna("–")


def _find_surveyed_region(results: xr.Dataset) -> tuple[str, tuple[float, float, float]] | None:
    """Return the first region with an observed barrens total, and its final mean, 5th and 95th percentiles."""
    for region in results["region"].values if "region" in results.dims else ():
        if get_observed_series(results.attrs, region, "barrens_cover_pct")[0]:
            cover = results["region_barrens_cover_pct"].sel(region=region).values[:, -1]
            return str(region), (cover.mean(), *compute_prediction_interval(cover))
    return None


def describe_draft_error(cover_pct: np.ndarray, results: xr.Dataset) -> list[str]:
    """Describe the sampling error of a draft's mean `cover_pct`, shape (replicate,). A full run gives no text."""
    margin = estimate_mean(cover_pct).margin
    if not results.attrs["draft"] or not np.isfinite(margin):
        return []
    return [
        f"This draft's likely error is up to {margin:.1f} points of barrens from its "
        f"{len(cover_pct)} replicates (95%). Its larger cells can add as much again, or more."
    ]


def _describe_current_cover(results: xr.Dataset) -> str:
    """Describe barrens cover in the current year, or in the first year if the run does not continue past it."""
    years = results["year"].values.tolist()
    current_year = date.today().year
    year = current_year if current_year in years[:-1] else years[0]
    cover = results["barrens_cover_pct"].isel(area=-1).sel(year=year).values
    low, high = compute_prediction_interval(cover)
    prefix = f"Today, in {year}," if year == current_year else f"In {year}"
    return f"{prefix} they cover {cover.mean():.0f}% ({low:.0f} to {high:.0f}%)." if len(years) > 1 else ""


def describe_forecast(results: xr.Dataset, uncertainty_findings: Sequence[str] = ()) -> list[str]:
    """Return a forecast's findings, with `uncertainty_findings` after the opening paragraph."""
    cover = results["barrens_cover_pct"].isel(year=-1)
    year, means = int(cover["year"]), cover.mean("replicate").to_series()
    low, high = compute_prediction_interval(cover.isel(area=-1))
    findings = [
        f"Barrens are forecast to cover {means.iloc[-1]:.0f}% of the reef in {year}, and between "
        f"{low:.0f} and {high:.0f}% in {describe_prediction_interval(len(cover))}."
    ]
    unfitted_notice = "" if results.attrs.get("is_fitted", 1) else UNFITTED_NOTICE
    label = results.attrs.get("counterfactual")
    sentences = (
        label and f"This is a {label}.",
        findings[0],
        _describe_current_cover(results),
        unfitted_notice,
        results.attrs["caution"],
    )
    findings[0] = " ".join(filter(None, sentences))
    findings += [*describe_draft_error(cover.isel(area=-1).values, results), *uncertainty_findings]
    if region := _find_surveyed_region(results):
        mean, low, high = region[1]
        findings.append(f"In the surveyed region, {region[0]}, they cover {mean:.0f}% ({low:.0f} to {high:.0f}%).")
    if len(means) > 2:
        worst_area = means.iloc[:-1].idxmax()
        findings.append(f"{format_area_title(worst_area)} fares worst, at {means[worst_area]:.0f}%.")
    findings += describe_shortfalls(results) + describe_hindcast_shortfalls(results)
    return findings + dataset.describe_zones(results) + _describe_break_even(results)
