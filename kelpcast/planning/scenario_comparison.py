"""Paired comparison of scenarios against a base scenario, with common random numbers."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from habitats.errors import InputError, ValidationMessages, format_option
from kelpcast.comparison.paired_differences import (
    build_paired_table,
    compute_difference_maps,
    compute_sign_agreement,
    resample_to_base_cells,
)
from kelpcast.execution.cost_estimate import require_capacity
from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import Destination, open_output, warn_on_plot_failure
from kelpcast.execution.replicates import DiskReplicateStore, ReplicateStore, run_missing_replicates
from kelpcast.forecast import report as forecast_report
from kelpcast.forecast.dataset import summarise_replicates
from kelpcast.forecast.shortfalls import describe_shortfalls
from kelpcast.forecast.summary import UNFITTED_NOTICE
from kelpcast.forecast.workflow import collect_run_inputs, write_maps
from kelpcast.planning.options import NewZones
from kelpcast.planning.outcome import Outcome, save_outcome
from kelpcast.reporting.forecast_page import Report, write_report
from kelpcast.reporting.tables import build_option_zone_tables, write_tables
from kelpcast.scenario.geography import build_reported_zones
from kelpcast.scenario.loader import RawScenario
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.variants import derive_variant
from maps import figures
from maps.basemap import REPORTED_ZONES_KEY
from maps.figures import draw_difference
from maps.variables import (
    COMPARED_SERIES,
    DIFFERENCES,
    MAPS,
    SERIES,
    SIGN_AGREEMENT,
    build_data_variable,
    format_with_interval,
)
from spatial.checkpoint import Branch, Branches

_MAX_NAMED_ZONES = 6
_OUTLINE_TOLERANCE_M = 1


class PreparedComparison(NamedTuple):
    """The prepared scenarios of a comparison.

    Attributes:
        studies: Each scenario by a unique name, with the base first.
        branches: The scenarios that can fork from the base's history, by name.
    """

    studies: dict[str, PreparedScenario]
    branches: dict[str, Branch]


def prepare_comparison(
    sources: Sequence[RawScenario], prepare_scenario: Callable[[RawScenario], PreparedScenario], zones: NewZones
) -> PreparedComparison:
    """Prepare `sources`, and a variant with any new `zones`, using the first's seed, replicates and map years."""
    if not sources or len(sources) + zones.has_zones < 2:
        raise InputError(
            "compare needs at least two scenarios, of which the first is the base, or a zone to "
            f"try in {format_option('reserve')} or {format_option('cull_zone')}."
        )
    base = prepare_scenario(sources[0])
    if zones.has_zones:
        sources = [*sources, zones.add_to_scenario(sources[0], base)]
    ensemble_settings = {"ensemble": sources[0].config.get("ensemble", {})}
    studies, branches = [base], {}
    for index, source in enumerate((source.override_keys(ensemble_settings) for source in sources[1:]), 1):
        variant = None if base.draft else derive_variant(base, source)
        if variant:
            branches[index] = variant.branch
        studies.append(variant.study if variant else prepare_scenario(source))
    years = sorted(set.intersection(*(set(study.model.years) for study in studies)))
    if not years:
        raise InputError("The scenarios have no year in common. Change time.start or time.end.")
    requested_years = base.scenario.time.map_years if "time.map_years" in sources[0].arguments else None
    if requested_years and not set(requested_years) <= set(years):
        raise InputError(
            f"{format_option('map_years')} must lie in the years all scenarios share, {years[0]} to {years[-1]}."
        )
    map_years = tuple(sorted({*base.model.map_years, years[-1]} & set(years)))
    names = [study.scenario.name for study in studies]
    if len(set(names)) < len(names):
        names = [f"{scenario_number}: {name}" for scenario_number, name in enumerate(names, 1)]
    reef_m2 = [study.model.reef_m2.sum() for study in studies]
    if np.ptp(reef_m2) > 1e-3 * reef_m2[0]:
        base.messages.warnings.append("The scenarios cover different reef, so totals differ for that reason too.")
    if len({study.model.has_patches for study in studies}) > 1:
        base.messages.warnings.append(
            "Only some of the scenarios count bare patches as barrens (patch_m2_per_urchin), so "
            "barrens differ for that reason too."
        )
    new_zones = _find_new_zones(studies)
    studies = [_set_reporting_scope(base, new_zones, study, map_years) for study in studies]
    return PreparedComparison(
        dict(zip(names, studies, strict=True)),
        {names[index]: branch._replace(model=studies[index].model) for index, branch in branches.items()},
    )


def _reproject_shapes(
    target: PreparedScenario, shapes: dict[str, shapely.Geometry], source: PreparedScenario
) -> dict[str, shapely.Geometry]:
    reprojected = gpd.GeoSeries(shapes, crs=source.basemap.grid.crs).to_crs(target.basemap.grid.crs)
    return dict(zip(shapes, reprojected, strict=True))


def _is_same_outline(shape: shapely.Geometry, other: shapely.Geometry) -> bool:
    """Compare the ground covered, whatever the order or the number of vertices."""
    if shape.equals_exact(other, _OUTLINE_TOLERANCE_M):
        return True
    return shape.symmetric_difference(other).area <= _OUTLINE_TOLERANCE_M * min(shape.length, other.length) / 2


def _find_new_zones(studies: Sequence[PreparedScenario]) -> dict[str, shapely.Geometry]:
    """Return the zones that match no outline of the same kind in the first scenario, in that scenario's CRS."""
    base, new_zones = studies[0], dict[str, shapely.Geometry]()
    for study in studies[1:]:
        # Each scenario clips its zones near its own grid, so outlines are compared inside this one's.
        extent = _reproject_shapes(base, {"": shapely.box(*study.basemap.grid.get_bounds())}, study)[""]
        extent &= shapely.box(*base.basemap.grid.get_bounds())
        for kind, zones in study.basemap.zones.items():
            if kind == REPORTED_ZONES_KEY:
                continue
            existing = [shape & extent for shape in base.basemap.zones[kind].shapes.values()]
            for name, shape in _reproject_shapes(base, zones.shapes, study).items():
                outline, existing_outlines = (
                    shape & extent,
                    [*existing, *(other & extent for other in new_zones.values())],
                )
                if outline.area and not any(_is_same_outline(outline, other) for other in existing_outlines):
                    is_duplicate_name = name in new_zones or name in base.geography.get_named_zones()
                    new_zones[f"{name} ({study.scenario.name})" if is_duplicate_name else name] = shape
    return new_zones


def _set_reporting_scope(
    base: PreparedScenario, new_zones: dict[str, shapely.Geometry], study: PreparedScenario, map_years: tuple[int, ...]
) -> PreparedScenario:
    """Return `study` set to report on `map_years`, the zones of `base` and `new_zones`."""
    shapes, zones = _reproject_shapes(study, base.geography.get_named_zones() | new_zones, base), None
    with ValidationMessages().collect_errors_for_key("zones"):  # a scenario on other reef has none of them
        zones = build_reported_zones(shapes, study.geography.parcels) if shapes else None
    return replace(study, model=replace(study.model, map_years=map_years, zones=zones))


def _list_hypothesis_weights(study: PreparedScenario) -> list[tuple[str, float]]:
    return [(hypothesis.name, round(hypothesis.weight, 9)) for hypothesis in study.model.hypotheses]


class _ScenarioRun(NamedTuple):
    """A scenario's results, and the weighted replicate stores from which they were computed."""

    results: xr.Dataset
    study: PreparedScenario
    stores: list[tuple[float, ReplicateStore]]

    def compute_cover_pct(self, year: int) -> np.ndarray:
        """Return barrens cover in `year`, with shape (replicate, cell)."""
        maps = [weight * store.read_map(self.study.model, year, "barrens_cover") for weight, store in self.stores]
        return np.sum(maps, axis=0)


def _run_under_all_hypotheses(
    studies: dict[str, PreparedScenario], names: list[str], work_directory: Path, executor: Executor
) -> dict[str, _ScenarioRun]:
    """Run each replicate under every hypothesis, and return each scenario's weighted mean.

    If the scenarios' weights differ, stratified assignment gives a replicate different hypotheses
    in each, which would break the pairing.
    """
    base, runs = studies[names[0]], {}
    max_weight = max(weight for name in names for _, weight in _list_hypothesis_weights(studies[name]))
    replicate_streams = base.build_random_streams()[: max(round(max_weight * base.scenario.ensemble.replicates), 2)]
    for scenario_index, name in enumerate(names):
        study, parts, stores = studies[name], [], []
        for hypothesis_index, alternative in enumerate(study.hypothesis_studies):
            replicates = DiskReplicateStore(
                work_directory / f"{scenario_index}_under_{hypothesis_index}", len(replicate_streams)
            )
            run_missing_replicates(
                [replicates], alternative.model, replicate_streams, executor, "Under each hypothesis"
            )
            parts.append(summarise_replicates(alternative, replicates))
            stores.append(replicates)
        weights = [weight for _, weight in _list_hypothesis_weights(study)] or [1]
        mean = parts[0].assign(
            {
                key: sum(weight * part[key] for weight, part in zip(weights, parts, strict=True))
                for key in {*COMPARED_SERIES, *(f"zone_{measure}" for measure in COMPARED_SERIES), *MAPS}
                & set(parts[0])
            }
        )
        runs[name] = _ScenarioRun(mean, study, list(zip(weights, stores, strict=True)))
    return runs


def _tabulate_differences(
    runs: dict[str, _ScenarioRun], pairs: dict[str, tuple[_ScenarioRun, _ScenarioRun]], axis: str
) -> pd.DataFrame:
    """Tabulate the paired differences along `axis`, "area" or "zone".

    A weighted mean understates the spread among replicates, so percentiles come from the unweighted `runs`.
    """
    base, tables = next(iter(runs.values())).results, {}
    for name, (before, after) in pairs.items():
        if axis in before.results.dims and axis in after.results.dims:
            tables[name] = build_paired_table(before.results, after.results, axis)
            if after is not runs[name]:
                percentiles = build_paired_table(base, runs[name].results, axis).filter(regex=r"_p\d\d$")
                tables[name] = tables[name].assign(**percentiles)
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables, names=["scenario"]).reset_index(0).reset_index(drop=True)


def _build_difference_maps(before: _ScenarioRun, after: _ScenarioRun) -> xr.Dataset:
    maps = compute_difference_maps(before.results, after.results)
    [(name, variable)] = SIGN_AGREEMENT.items()
    sign_agreement = [
        compute_sign_agreement(
            before.compute_cover_pct(year),
            resample_to_base_cells(before.results, after.results, after.compute_cover_pct(year)),
        )
        for year in maps["map_year"].values.tolist()
    ]
    return maps.assign({name: build_data_variable(("map_year", "cell"), sign_agreement, variable)})


def compare_scenarios(comparison: PreparedComparison, executor: Executor, destination: Destination) -> Outcome:
    """Run the scenarios, and return each one's differences from the base, also writing them to any `destination`."""
    studies, branches = comparison
    inputs = {"scenarios": {name: collect_run_inputs(study) for name, study in studies.items()}}
    base_name, *other_names = studies
    with open_output(destination, inputs) as output:
        base = studies[base_name]
        require_capacity(base, output, len(studies))
        replicate_count, replicate_streams = base.scenario.ensemble.replicates, base.build_random_streams()
        stores = {
            name: DiskReplicateStore(output.work_directory / str(index), replicate_count)
            for index, name in enumerate(studies, 1)
        }
        years = base.model.years
        # A run without the break-even rule starts at the fork, so no shared year may be under that rule.
        last_fork_year = min(filter(base.model.rules.get_break_even_kg_per_ha, years), default=years.stop)
        forked = {base_name: Branch(base.model, last_fork_year)}
        # A rule from the first year on can change the initial state, so that scenario cannot fork from the base.
        forked |= {
            name: branch._replace(first_year=fork_year)
            for name, branch in branches.items()
            if (fork_year := min(branch.first_year, last_fork_year)) > years[0]
        }
        shared_history = Branches(base.model, [*forked.values()])
        run_missing_replicates([stores[name] for name in forked], shared_history, replicate_streams, executor)
        for name in (name for name in other_names if name not in forked):
            run_missing_replicates([stores[name]], studies[name].model, replicate_streams, executor)
        runs = {
            name: _ScenarioRun(summarise_replicates(study, stores[name]), study, [(1, stores[name])])
            for name, study in studies.items()
        }
        pairs = {name: (runs[base_name], runs[name]) for name in other_names}
        if reweighted_names := [
            name for name in other_names if _list_hypothesis_weights(studies[name]) != _list_hypothesis_weights(base)
        ]:
            weighted = _run_under_all_hypotheses(
                studies, [base_name, *reweighted_names], output.work_directory, executor
            )
            pairs |= {name: (weighted[base_name], weighted[name]) for name in reweighted_names}
        results = {name: run.results for name, run in runs.items()}
        tables = {"compare": _tabulate_differences(runs, pairs, "area")} | build_option_zone_tables(results)
        if len(by_zone := _tabulate_differences(runs, pairs, "zone")):
            tables["compare_zones"] = by_zone
        views = {f"{name} less {base_name}": _build_difference_maps(*pair) for name, pair in pairs.items()}
        if label := "; ".join(dict.fromkeys(filter(None, (study.counterfactual_label for study in studies.values())))):
            tables = {title: table.assign(counterfactual=label) for title, table in tables.items()}
            views = {name: maps.assign_attrs(counterfactual=label) for name, maps in views.items()}
        basemaps = {name: study.basemap for name, study in studies.items()}
        basemaps |= dict(zip(views, list(basemaps.values())[1:], strict=True))
        new_zones, last_view = _find_new_zones(list(studies.values())), next(reversed(views))
        report = _build_report(studies, results, views, tables["compare"])
        report = replace(
            report,
            findings=report.findings + _describe_new_zones(by_zone, new_zones),
            basemap_by_view=basemaps,
            picture=draw_difference(last_view, views[last_view], base.basemap, new_zones),
        )
        if output.directory:
            manifest_entries = _write_outputs(output.staging_directory, tables, report, list(views), base, executor)
            output.publish(inputs | manifest_entries)
    return Outcome(tables, report)


def _describe_new_zones(by_zone: pd.DataFrame, new_zones: Collection[str]) -> list[str]:
    """Describe the changes in barrens cover and large lobsters inside each new zone."""
    if by_zone.empty:
        return []
    lines, year = [], by_zone["year"].max()
    final_rows = by_zone[(by_zone["year"] == year) & by_zone["zone"].isin(list(new_zones)[:_MAX_NAMED_ZONES])]
    for (name, zone), rows in final_rows.groupby(["scenario", "zone"], sort=False):
        by_measure = rows.set_index("measure")
        cover, large_lobsters = (by_measure.loc[measure] for measure in ("barrens_cover_pct", "large_lobsters_per_ha"))
        scenario_clause = f" with {name}" if final_rows["scenario"].nunique() > 1 else ""
        lines.append(
            f"Inside “{zone}”{scenario_clause}, barrens in {year} go from {cover.base:.1f}% to "
            f"{cover.value:.1f}%, a change of {cover.difference:+z.1f} points (95% interval "
            f"{cover.difference_low:+z.1f} to {cover.difference_high:+z.1f}). Large lobsters go "
            f"from {large_lobsters.base:,.1f} to {large_lobsters.value:,.1f} per ha."
        )
    return lines


def _write_outputs(
    directory: Path,
    tables: dict[str, pd.DataFrame],
    report: Report,
    difference_views: list[str],
    base: PreparedScenario,
    executor: Executor,
) -> dict[str, object]:
    """Write the comparison's output files, and return their manifest entries."""
    view_by_suffix = {f"scenario_{scenario_number}": view for scenario_number, view in enumerate(difference_views, 2)}
    files = {
        f"{layer}_{year}_{suffix}.tif": ([report.views[view][layer].sel(map_year=year)], variable)
        for suffix, view in view_by_suffix.items()
        for layer, variable in (DIFFERENCES | SIGN_AGREEMENT).items()
        if layer in report.views[view]
        for year in base.model.map_years
    }
    write_tables(directory, None if base.draft else "compare.xlsx", tables)
    with warn_on_plot_failure("compare.png", base.messages.warnings):
        assert report.picture is not None
        figures.save_png(report.picture, directory / "compare.png")
    if base.draft:
        final_map_prefix = f"barrens_cover_difference_{base.model.map_years[-1]}_"
        files = {name: file for name, file in files.items() if name.startswith(final_map_prefix)}
    else:
        with warn_on_plot_failure(forecast_report.REPORT_FILE, base.messages.warnings):
            write_report(directory / forecast_report.REPORT_FILE, report)
    basemaps = {suffix: report.basemap_by_view[view] for suffix, view in view_by_suffix.items()}
    template = next(iter(report.views.values()))
    if label := report.views[difference_views[0]].attrs.get("counterfactual"):
        template = template.assign_attrs(counterfactual=label)
    write_maps(directory / "maps", files, template, executor, base.basemap, basemaps)
    manifest_entries = {"name": report.title, "draft": base.draft is not None, "views": view_by_suffix}
    manifest_entries |= {"findings": report.findings, "assumptions": report.assumptions}
    warnings = list(dict.fromkeys([*report.warnings, *base.messages.warnings]))
    return manifest_entries | {"warnings": warnings, "outcome": save_outcome(directory, report)}


def _build_report(
    studies: dict[str, PreparedScenario],
    results: dict[str, xr.Dataset],
    differences: dict[str, xr.Dataset],
    table: pd.DataFrame,
) -> Report:
    base_name = next(iter(studies))
    first_year, year = int(table["year"].min()), int(table["year"].max())
    final_rows = table[(table["year"] == year) & (table["area"] == "all")]
    findings = []
    for name, rows in final_rows.groupby("scenario", sort=False):
        cover, catch = (rows.set_index("measure").loc[measure] for measure in ("barrens_cover_pct", "catch_t"))
        findings.append(
            f"Against {base_name}, {name} changes barrens cover in {year} by "
            f"{cover.difference:+z.1f} points (95% interval {cover.difference_low:+z.1f} to "
            f"{cover.difference_high:+z.1f}) and that year's catch by {catch.difference:+z.1f} t."
        )
    if findings and not results[base_name].attrs["is_fitted"]:
        findings[0] += f" {UNFITTED_NOTICE}"
    for name, dataset in results.items():
        findings += [f"{name}: {line}" for line in describe_shortfalls(dataset, last_year=year)]
    summary = pd.DataFrame(
        {
            "Scenario": row.scenario,
            "Measure": SERIES[row.measure].title,
            "Base": f"{row.base:,.2f}",
            "Value": f"{row.value:,.2f}",
            "Difference (95% interval)": format_with_interval(
                row.difference, row.difference_low, row.difference_high, 2
            ),
        }
        for row in final_rows.itertuples()
    )
    points = {}
    for name, dataset in results.items():
        whole_map = dataset.isel(area=-1).sel(year=slice(first_year, year))
        points[name] = whole_map["catch_t"].mean("year"), whole_map["barrens_cover_pct"].sel(year=year)
    return forecast_report.build_views_report(
        list(studies.values()),
        "Scenarios compared" if studies[base_name].draft is None else "Scenarios compared (draft)",
        findings,
        results,
        f"The whole map in {year}, against {base_name}",
        summary,
        forecast_report.build_trade_off_panel(points, first_year, year),
        differences,
    )
