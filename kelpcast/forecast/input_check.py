"""The results of `kelpcast check`: the scenario as read, and its larval connectivity."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from habitats.errors import InputError
from habitats.parcels import Parcels
from kelpcast.execution.cost_estimate import CostEstimate, estimate_cost
from kelpcast.execution.output_directory import replace_file, to_json_value
from kelpcast.reporting.html import render_notebook_html
from kelpcast.reporting.tables import write_csv
from kelpcast.scenario.geography import iterate_entries
from kelpcast.scenario.preparation import Inspection
from management_areas.rule_types import Culling, Reserve, ZonedRule
from management_areas.schedule import Rules
from maps import figures
from maps.figures import draw_preview
from maps.geopackage import write_input_layers
from spatial.dispersal import LarvalDispersal, assign_node_indices
from spatial.model import SpatialModel
from spatial.random_streams import compute_central_values

_POINTS_PER_NODE = 5


def compute_sources_and_sinks(model: SpatialModel) -> dict[str, np.ndarray]:
    """Return each parcel's strength as a larval source and as a sink, by map title.

    Values are relative to the reef-weighted mean, and assume uniform urchin density.
    """
    if model.urchin_routes is None:
        return {}
    values, reef_m2 = compute_central_values(model), model.reef_m2
    kernel_parameters = "larval_spread_km", "larval_drift_km", "larval_drift_bearing_deg"
    kernel = tuple(float(values[name]) for name in kernel_parameters)
    spawning = LarvalDispersal.from_routes(model.urchin_routes, reef_m2, kernel, reef_m2, 1)
    settling = (np.bincount(spawning.node, reef_m2) * spawning.per_km2) @ spawning.matrix
    by_title = {"Sources: larvae that settle": settling, "Sinks: larvae that arrive": spawning.initial_supply}
    return {
        title: by_node[spawning.node] / max(np.average(by_node[spawning.node], weights=reef_m2), 1e-300)
        for title, by_node in by_title.items()
    }


def write_release_points(path: Path, parcels: Parcels) -> None:
    """Write a CSV of particle release points for each dispersal node, evenly spaced by reef area."""
    node = assign_node_indices(parcels)
    order = np.argsort(node, kind="stable")
    node_m2, cumulative_m2 = np.bincount(node, parcels.reef_m2), np.cumsum(parcels.reef_m2[order])
    fractions = (np.arange(_POINTS_PER_NODE) + 0.5) / _POINTS_PER_NODE
    target_m2 = np.cumsum(node_m2)[:, None] - np.outer(node_m2, fractions)
    parcel_indices = order[np.searchsorted(cumulative_m2, target_m2.ravel())]
    longitude, latitude = (degrees[parcel_indices] for degrees in parcels.lon_lat)
    columns = {"longitude": longitude, "latitude": latitude, "stretch": node[parcel_indices] + 1}
    reef_ha = node_m2[node[parcel_indices]] / _POINTS_PER_NODE / 1e4
    write_csv(path, pd.DataFrame(columns | {"reef_ha": reef_ha}))


_JSON_KEYS = "errors warnings notes reef_ha mean_depth_m areas_ha reserves_ha tac_t winters_c"


@dataclass(eq=False, repr=False)
class Check:
    """The result of checking a scenario's inputs.

    `notes` say how each file was read. `table` has the reef in each area, reserve and zone.
    """

    errors: list[str]
    warnings: list[str]
    notes: list[str]
    outline: str = ""
    reef_ha: float | None = None
    mean_depth_m: float | None = None
    areas_ha: dict[str, float] = field(default_factory=dict)
    reserves_ha: list[float] = field(default_factory=list)
    tac_t: dict[int, float] = field(default_factory=dict)
    winters_c: dict[int, float] = field(default_factory=dict)
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    _draw: Callable[[], Figure] | None = None
    _write_layers: Callable[[Path], None] | None = None
    _estimate: Callable[[], CostEstimate] | None = None

    def __repr__(self) -> str:
        return "\n".join([self.outline, *self.errors, *self.warnings, *self.notes])

    def _repr_html_(self) -> str:
        return render_notebook_html(self.outline, [*self.errors, *self.warnings], self.table, self.notes)

    @cached_property
    def figure(self) -> Figure | None:
        """A map of the inputs as read, or None if they could not be read."""
        return self._draw() if self._draw else None

    @cached_property
    def cost(self) -> CostEstimate | None:
        """The estimated cost of the run, from timing a few of its years on this machine."""
        return self._estimate() if self._estimate else None

    def _write_map(self, path: Path) -> None:
        """Write the map of the inputs: as layers if `path` is a GeoPackage, and otherwise as an image."""
        assert self._write_layers and self._draw
        if path.suffix.lower() != ".gpkg":
            image = BytesIO()
            figures.save_png(self._draw(), image)
            replace_file(path, image.getvalue())
        elif path.exists():  # it could be one of the scenario's own files
            raise FileExistsError(f"{path} exists")
        else:
            self._write_layers(path)

    @property
    def summary(self) -> dict[str, Any]:
        """The messages and totals, as JSON-serialisable values."""
        return to_json_value({name: getattr(self, name) for name in _JSON_KEYS.split()})


class CheckFailed(InputError):
    """An input error that carries the partial `Check` in which it was detected."""

    def __init__(self, check: Check) -> None:
        super().__init__(*check.errors)
        self.check = check


def build_check(inspection: Inspection) -> Check:
    """Build a `Check`, which has only messages if the geography or rules could not be read."""
    messages, geography, rules = inspection.messages, inspection.geography, inspection.rules
    check = Check(messages.errors, messages.warnings, messages.read_log + messages.notes)
    if not (geography and rules and inspection.scenario and inspection.basemap):
        return check
    reef_ha = geography.parcels.reef_m2 / 1e4
    check.reef_ha = float(reef_ha.sum())
    if geography.depth_m is not None:
        check.mean_depth_m = float(np.average(geography.depth_m, weights=reef_ha))
    by_area = np.bincount(rules.area, reef_ha).tolist()
    check.areas_ha = dict(zip(rules.area_names, by_area, strict=True))
    closed_ha = {reserve.key: float(reef_ha[reserve.zone].sum()) for reserve in rules.select_by_type(Reserve)}
    reserves = {
        f"{key} {entry.name or ''}".strip(): closed_ha.get(key, 0.0)
        for key, entry in iterate_entries(inspection.scenario, "reserves")
    }
    check.reserves_ha = list(reserves.values())
    zones = {f"area {name}": ha for name, ha in check.areas_ha.items()} | reserves
    for rule in (rule for rule in rules.select_by_type(ZonedRule) if not isinstance(rule, Reserve)):
        name = f"culling, {rule.name}" if isinstance(rule, Culling) else rule.key
        zones[name] = reef_ha[rule.zone].sum()
    if inspection.study and (reported_zones := inspection.study.model.zones):
        zones |= {
            f"zone {name}": ha
            for name, ha in zip(reported_zones.names, reported_zones.overlap_fractions @ reef_ha, strict=True)
        }
    check.table = pd.DataFrame(list(zones.items()), columns=["zone", "reef_ha"])
    time = inspection.scenario.time
    check.tac_t = _sum_tacs_by_year(rules, range(time.start, time.end + 1))
    basemap, zone_table = inspection.basemap, check.table
    draw_map = partial(
        draw_preview, geography.parcels, rules.area, geography.depth_m, basemap, geography.proxy_description
    )
    check._draw = partial(draw_map, {})
    check._write_layers = lambda path: write_input_layers(
        path, geography.parcels, basemap, zone_table, geography.proxy_description
    )
    if study := inspection.study:
        check._draw = lambda: draw_map(compute_sources_and_sinks(study.model))
        check.outline, check._estimate = study.summary_line, partial(estimate_cost, study)
        if study.model.temperature:
            check.winters_c = dict(study.model.temperature.measured_c)
    return check


def _sum_tacs_by_year(rules: Rules, years: range) -> dict[int, float]:
    by_year = {year: rules.get_tacs(year) for year in years}
    return {year: sum(tac.total_t for tac in tacs if not tac.nested) for year, tacs in by_year.items() if tacs}
