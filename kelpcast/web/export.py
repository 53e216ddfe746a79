"""The comparison of saved options, and the downloadable files."""

from collections.abc import Mapping
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

import numpy as np
import pandas as pd
import tomlkit

from kelpcast.comparison.estimates import compute_prediction_interval
from kelpcast.comparison.paired_differences import compute_difference_maps
from kelpcast.execution.executors import Executor
from kelpcast.forecast import report as forecast_report
from kelpcast.forecast.shortfalls import describe_shortfalls
from kelpcast.forecast.workflow import write_maps
from kelpcast.planning import decision_table as planning_decision_table
from kelpcast.planning.options import Plan
from kelpcast.reporting.forecast_page import write_report
from kelpcast.scenario import loader
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.stored_paths import PathEncoder
from kelpcast.web.options import BASELINE_NAME
from kelpcast.web.session import OptionResult, Session
from kelpcast.web.views import FormattedChange, describe_barrens_change
from maps import geotiff
from maps.variables import format_with_interval


def build_option_decision_table(options: Mapping[str, OptionResult], plan: Plan) -> pd.DataFrame:
    """Build the summary decision table, as in a plan's report."""
    table = planning_decision_table.build_decision_table(
        {name: option.results for name, option in options.items()}, plan
    )
    return planning_decision_table.summarise_decision_table(table, plan)


def export_scenario_toml(study: PreparedScenario, name: str) -> bytes:
    """Export the scenario as TOML, with each input identified by its digest and file name."""
    raw = PathEncoder().encode(loader.dump_explicit_settings(study.scenario))
    return tomlkit.dumps(raw | {"name": f"{study.scenario.name}: {name}"}).encode()


def export_maps_zip(option: OptionResult, name: str) -> bytes:
    """Export a zip archive of the GeoTIFFs, styles and STAC catalogue that `run` writes."""
    results = option.results.assign_attrs(title=f"{option.study.scenario.name}: {name}")
    with TemporaryDirectory(prefix="kelpcast-") as temporary_directory:
        output_directory, files = Path(temporary_directory), geotiff.list_map_files(results)
        write_maps(output_directory / "maps", files, results, Executor.create_local(), option.study.basemap)
        buffer = BytesIO()
        with ZipFile(buffer, "w") as archive:
            for path in sorted(entry for entry in output_directory.rglob("*") if entry.is_file()):
                archive.write(path, path.relative_to(output_directory))
    return buffer.getvalue()


def _describe_findings(
    options: Mapping[str, OptionResult], baselines: Mapping[str, OptionResult], plan: Plan
) -> list[str]:
    def get_barrens_cover(option: OptionResult) -> np.ndarray:
        return option.results["barrens_cover_pct"].isel(area=-1).sel(year=plan.year).values

    lines = [
        f"As things stand, barrens cover {get_barrens_cover(options[BASELINE_NAME]).mean():.1f}% of the reef "
        f"in {plan.year}."
    ]
    lines += describe_shortfalls(options[BASELINE_NAME].results, plan.first_year, plan.year)
    for name, baseline in baselines.items():
        option = options[name]
        change = FormattedChange.from_replicates(get_barrens_cover(baseline), get_barrens_cover(option), 1, "%")
        rules = "; ".join(option.descriptions) or "No change"
        shortfalls = describe_shortfalls(option.results, plan.first_year, plan.year)
        lines.append(
            " ".join([f"“{name}”. {rules}.", *shortfalls, describe_barrens_change(change, "Barrens", plan.year)])
        )
    return lines


def export_report_html(
    session: Session, options: Mapping[str, OptionResult], baselines: Mapping[str, OptionResult]
) -> bytes:
    """Export the comparison report. `baselines` holds the reference results of each non-baseline option."""
    plan, results = session.plan, {name: option.results for name, option in options.items()}
    coastwide_results = {name: dataset.isel(area=-1) for name, dataset in results.items()}
    points = {
        name: (
            dataset["catch_t"].sel(year=slice(plan.first_year, plan.year)).mean("year"),
            dataset["barrens_cover_pct"].sel(year=plan.year),
        )
        for name, dataset in coastwide_results.items()
    }
    display_table = pd.DataFrame({"Option": list(options)})
    for title, by_option in {
        "Barrens %": [cover for _, cover in points.values()],
        "Catch t": [catch for catch, _ in points.values()],
        "Stock, % of unfished": [
            dataset["legal_pct_of_unfished"].sel(year=plan.year) for dataset in coastwide_results.values()
        ],
    }.items():
        display_table[title] = [
            format_with_interval(float(values.mean()), *compute_prediction_interval(values), 1) for values in by_option
        ]
    differences = {
        f"{name} less the baseline": compute_difference_maps(baseline.results, results[name], ["barrens_cover"])
        for name, baseline in baselines.items()
    }
    basemaps = {name: option.study.basemap for name, option in options.items()}
    report = forecast_report.build_views_report(
        [session.study],
        f"{session.study.scenario.name}: options from {plan.first_year}",
        _describe_findings(options, baselines, plan),
        results,
        f"In {plan.year}; catch is the yearly mean from {plan.first_year}",
        display_table,
        forecast_report.build_trade_off_panel(points, plan.first_year, plan.year, plan.settings.barrens_limit_pct),
        differences,
        plan.first_year - 10,
        plan.year,
    )
    report = replace(
        report,
        basemap_by_view=basemaps | {title: basemaps[name] for title, name in zip(differences, baselines, strict=True)},
        decision=build_option_decision_table(options, plan),
        allowed_pct=plan.max_risk_pct,
    )
    with TemporaryDirectory(prefix="kelpcast-") as temporary_directory:
        path = Path(temporary_directory, "report.html")
        write_report(path, report)
        return path.read_bytes()
