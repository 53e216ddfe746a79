"""The report and output files of a survey design."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from habitats import crs
from kelpcast.execution.executors import Executor
from kelpcast.forecast.dataset import build_attributes
from kelpcast.forecast.workflow import write_maps
from kelpcast.planning.valuation import rename_currency_columns
from kelpcast.reporting.analysis import Analysis, write_analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.reporting.html import Chapter
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.schema import DIVER_DEPTH_M
from kelpcast.survey_design import value_of_information
from kelpcast.survey_design.sites import REVISIT, Candidates
from maps.cell_grid import build_grid_coordinates, to_gridded_dataset
from maps.figures import draw_survey_value
from maps.geopackage import write_layers
from maps.variables import SURVEY_VALUE

OPTIMISED_DESIGN, EVEN_DESIGN, EXISTING_DESIGN, EXPERIMENT_DESIGN = "chosen", "even", "existing", "experiment"
_DESIGN_TITLES = {
    OPTIMISED_DESIGN: "the chosen sites",
    EVEN_DESIGN: "an even spread",
    EXISTING_DESIGN: "the existing sites",
    EXPERIMENT_DESIGN: "the reserve with its controls",
}
# Accuracy is the probability of selecting the true hypothesis.
_MIN_USEFUL_ACCURACY_GAIN = 0.1
_DECISIVE_ACCURACY = 0.8


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """An optimised survey, and its performance against alternative designs.

    Attributes:
        survey_value: Each candidate's standardised separation between the hypotheses.
        selected_sites: The selected candidates, in order of selection.
        performance: A row for each design, year and budget.
        confusion: The selected sites' confusion matrix of probabilities (true, selected hypothesis).
        experiment: The sites of any reserve experiment.
        information_value: The value of information, if there are TAC options.
    """

    transects: int
    year: int
    transect_m2: float
    replicates: int
    candidates: Candidates
    survey_value: np.ndarray
    selected_sites: pd.DataFrame
    performance: pd.DataFrame
    confusion: np.ndarray
    experiment: pd.DataFrame | None = None
    information_value: pd.DataFrame | None = None

    @property
    def requested_performance(self) -> pd.DataFrame:
        """The rows of `performance` for the requested year and budget."""
        is_requested = (self.performance["year"] == self.year) & (self.performance["transects"] == self.transects)
        return self.performance[is_requested].reset_index(drop=True)


def _format_degrees_minutes(degrees: float, hemispheres: str) -> str:
    whole_degrees, thousandths = divmod(round(abs(degrees) * 60_000), 60_000)
    return f"{whole_degrees} {thousandths / 1000:06.3f} {hemispheres[int(degrees < 0)]}"


def _build_site_table(study: PreparedScenario, design: SurveyDesign) -> pd.DataFrame:
    selected, depth_m, rules = design.selected_sites, study.geography.depth_m, study.model.rules
    transects_per_site, remainder = divmod(design.transects, len(selected))
    table = selected.assign(
        site=[f"S{site_number:02}" for site_number in range(1, len(selected) + 1)],
        transects=transects_per_site + (np.arange(len(selected)) < remainder),
        area=np.array(rules.area_names)[rules.area[selected["parcel"]]],
        depth_m=np.nan if depth_m is None else depth_m[selected["parcel"]].round(1),
    )
    columns = ["site", "longitude", "latitude", "area", "depth_m", "kind", "required", "transects"]
    return table[[*columns, "survey_value"]].reset_index(drop=True)


def _build_field_sheet(sites: pd.DataFrame, design: SurveyDesign) -> pd.DataFrame:
    """Build a row per transect. With its counts filled in, the sheet is a valid survey table."""
    rows = sites.loc[sites.index.repeat(sites["transects"])]
    return pd.DataFrame(
        {
            "site": rows["site"],
            "site_position": [
                f"{_format_degrees_minutes(lat, 'NS')}, {_format_degrees_minutes(lon, 'EW')}"
                for lon, lat in zip(rows["longitude"], rows["latitude"], strict=True)
            ],
            "site_depth_m": rows["depth_m"],
            "longitude": rows["longitude"],
            "latitude": rows["latitude"],
            "year": design.year,
            "transect": rows.groupby("site").cumcount() + 1,
            "transect_m2": design.transect_m2,
            "count": np.nan,
        }
    ).reset_index(drop=True)


def _build_value_map(study: PreparedScenario, design: SurveyDesign) -> xr.Dataset:
    """Assign each square's maximum survey value to those of its cells that may be surveyed."""
    model, parcels, candidates = study.model, study.geography.parcels, design.candidates
    by_square, values = np.zeros(candidates.square.max() + 1), np.full(model.cell_count, np.nan)
    np.maximum.at(by_square, candidates.square[candidates.table["parcel"]], design.survey_value)
    values[model.cell[candidates.is_allowed]] = by_square[candidates.square[candidates.is_allowed]]
    value_attributes = {"long_name": SURVEY_VALUE.title, "units": SURVEY_VALUE.units}
    layers = {
        "survey_value": ("cell", values.astype(np.float32), value_attributes),
        "reef_area": ("cell", np.bincount(model.cell, model.reef_m2) / 1e4, {"units": "hectare"}),
    }
    return xr.Dataset(layers, build_grid_coordinates(parcels.grid, np.unique(parcels.cell)), build_attributes(study))


def _describe_performance(study: PreparedScenario, design: SurveyDesign) -> list[str]:
    accuracy = design.requested_performance.set_index("design")["chance_right"]
    prior_accuracy, sites = max(hypothesis.weight for hypothesis in study.model.hypotheses), design.selected_sites
    lines = [
        f"{design.transects:,} transects at {len(sites)} sites in {design.year} would pick the "
        f"true hypothesis with a chance of {accuracy[OPTIMISED_DESIGN]:.0%}, against {prior_accuracy:.0%} with no "
        "survey."
    ]
    if accuracy.max() < prior_accuracy + _MIN_USEFUL_ACCURACY_GAIN:
        lines.append(f"No survey of this size would tell the hypotheses apart in {design.year}.")
    elif accuracy.max() < _DECISIVE_ACCURACY:
        lines.append("That would shift the weights, but would not settle the question.")
    comparisons = [
        f"{accuracy[name]:.0%} with {_DESIGN_TITLES[name]}" for name in accuracy.index if name != OPTIMISED_DESIGN
    ]
    lines.append(f"With the same budget the chance is {', and '.join(comparisons)}.")
    if revisit_count := (sites["kind"] == REVISIT).sum():
        lines.append(f"Of the chosen sites, {revisit_count} have been surveyed before.")
    optimised = design.performance[design.performance["design"] == OPTIMISED_DESIGN]
    if accuracy[OPTIMISED_DESIGN] < _DECISIVE_ACCURACY:
        decisive = optimised[optimised["chance_right"] >= _DECISIVE_ACCURACY].sort_values(["year", "transects"])
        row = decisive.iloc[0] if len(decisive) else optimised.loc[optimised["chance_right"].idxmax()]
        qualifier = f"earliest to reach {_DECISIVE_ACCURACY:.0%}" if len(decisive) else "best"
        lines.append(
            f"Of the budgets and years tried, the {qualifier} is {row.transects:,} transects in "
            f"{row.year}, at {row.chance_right:.0%}."
        )
    if design.information_value is not None:
        lines += value_of_information.describe_value_of_information(
            design.information_value, study.scenario.planning.currency
        )
    return lines


def _build_performance_panels(study: PreparedScenario, design: SurveyDesign) -> list[Panel]:
    prior_level = {"No survey": 100 * max(design_rows.weight for design_rows in study.model.hypotheses)}

    def build_panel(title: str, fixed_column: str, x_column: str, x_label: str) -> Panel:
        rows = design.performance[design.performance[fixed_column] == getattr(design, fixed_column)]
        lines = [
            Line(
                _DESIGN_TITLES[str(name)].capitalize(),
                design_rows[x_column],
                100 * design_rows["chance_right"],
                style="o-",
            )
            for name, design_rows in rows.groupby("design", sort=False)
        ]
        y_label = "Chance of picking the truth (%)"
        return Panel(title, x_label, y_label, lines, from_zero=True, horizontal_lines=prior_level)

    return [
        build_panel(f"By budget, in {design.year}", "year", "transects", "Transects"),
        build_panel(f"By year, with {design.transects:,} transects", "transects", "year", ""),
    ]


def _build_point_layer(study: PreparedScenario, table: pd.DataFrame) -> gpd.GeoDataFrame:
    points = shapely.points(table[["longitude", "latitude"]].to_numpy(float))
    frame = gpd.GeoDataFrame(table, geometry=points, crs=crs.LON_LAT)
    return frame.to_crs(study.geography.parcels.grid.crs)


def build_design_analysis(study: PreparedScenario, design: SurveyDesign) -> Analysis:
    """Build the design's tables, summary, charts and map."""
    sites, layers, panels = (
        _build_site_table(study, design),
        _build_value_map(study, design),
        _build_performance_panels(study, design),
    )
    tables = {"designs": design.requested_performance, "designs_by_budget_and_year": design.performance}
    tables |= {"survey_sites": _build_field_sheet(sites, design), "site_list": sites}
    names = pd.Index([hypothesis.name for hypothesis in study.model.hypotheses], name="truth")
    tables["confusion"] = pd.DataFrame(design.confusion, names, list(names)).reset_index()
    if design.experiment is not None:
        tables["experiment_sites"] = design.experiment.drop(columns="parcel")
    if design.information_value is not None:
        tables["value_of_information"] = design.information_value
    display_table = pd.DataFrame(
        {
            "Design": design.requested_performance["design"].map(_DESIGN_TITLES).str.capitalize(),
            "Sites": design.requested_performance["sites"],
            "Chance of picking the truth": [
                f"{row.chance_right:.0%} (SE {row.chance_right_se:.0%})"
                for row in design.requested_performance.itertuples()
            ],
            "Mean weight on the truth after it": design.requested_performance["weight_on_truth"].round(2),
        }
    )
    picture = draw_survey_value(layers, study.basemap, _build_point_layer(study, sites).get_coordinates())
    site_listing = sites.drop(columns="required").assign(
        **{name: sites[name].map("{:.4f}".format) for name in ("longitude", "latitude")}
    )
    hypothesis_rows = [
        {"Hypothesis": hypothesis.description, "Weight": hypothesis.weight, "Source": hypothesis.weight_source}
        for hypothesis in study.model.hypotheses
    ]
    chapters = [
        Chapter(
            "How much it would tell",
            "Each design is judged on replicates that were not used to choose it.",
            panels,
            display_table,
        ),
        Chapter(
            "What it would confuse",
            "For each true hypothesis, the chance that the chosen sites pick each one.",
            table=tables["confusion"].round(2),
        ),
        Chapter("Where to dive", "Sites are listed in order of choice.", table=site_listing, picture=picture),
        Chapter(
            "What knowing is worth",
            "The gains are the expected value of perfect information (EVPI) and of this sample "
            "(EVSI), if the TAC is set in the year after the survey. They are rough, being from a "
            "draft of each hypothesis, and are before the survey's cost.",
            table=design.information_value,
        ),
        Chapter("The hypotheses", "One of them is taken to be true.", table=pd.DataFrame(hypothesis_rows)),
    ]
    is_fitted = all("site_sd" in hypothesis.draws for hypothesis in study.model.hypotheses)
    error_description = (
        "the fitted errors of counts, visits and sites"
        if is_fitted
        else "counting error alone, as no others are fitted, which flatters every design"
    )
    return Analysis(
        f"{study.scenario.name}: where to survey in {design.year}",
        _describe_performance(study, design),
        {"designs": design.requested_performance.to_dict("records")},
        display_table,
        rename_currency_columns(tables, study.scenario.planning.currency),
        panels,
        f"Surveys of urchins were simulated in {design.replicates} replicates of each hypothesis, "
        f"with {error_description}. Sites are within {DIVER_DEPTH_M:g} m of the surface, at most one to a "
        f"square of {design.candidates.side_m:g} m. The chances assume that one hypothesis is true.",
        maps=to_gridded_dataset(layers),
        chapters=() if study.draft else chapters,
        cautions=[*study.messages.warnings, *(f"Assumed: {line}" for line in study.assumptions)],
    )


def write_design_outputs(
    output_directory: Path, study: PreparedScenario, design: SurveyDesign, analysis: Analysis, executor: Executor
) -> None:
    """Write the report, the tables, the sites' GeoPackage and the survey value map."""
    write_analysis(analysis, output_directory, "designs")
    points = {"survey_sites": _build_point_layer(study, analysis.tables["site_list"])}
    if design.experiment is not None:
        points["experiment_sites"] = _build_point_layer(study, analysis.tables["experiment_sites"])
    write_layers(output_directory / "survey_sites.gpkg", points, study.geography.proxy_description, "Point")
    layers = _build_value_map(study, design).assign_coords(year=design.year)
    files = {"survey_value.tif": ([layers["survey_value"]], SURVEY_VALUE)}
    write_maps(output_directory / "maps", files, layers, executor, study.basemap)
