"""Export of a searched option as a runnable scenario file."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import tomlkit

from habitats.errors import format_option
from kelpcast.planning.options import Plan
from kelpcast.scenario.loader import dump_explicit_settings
from kelpcast.scenario.schema import Fishery
from kelpcast.scenario.validation import require_known_productivity
from maps.geopackage import write_layers


def write_zones(path: Path, shapes: dict[str, Any], plan: Plan) -> None:
    """Write a GeoPackage with one layer for each of `shapes`, replacing any file at `path`."""
    path.unlink(missing_ok=True)
    crs = plan.study.geography.parcels.grid.crs
    layers = {name: gpd.GeoDataFrame({"name": [name]}, geometry=[shape], crs=crs) for name, shape in shapes.items()}
    write_layers(path, layers, plan.study.geography.proxy_description)


def build_base_config(plan: Plan) -> dict[str, Any]:
    """Return the scenario without its planning options. Its stock must be able to take the searched TACs."""
    require_known_productivity(plan.study.model, plan.areas, format_option("search", True))
    raw = dump_explicit_settings(plan.study.scenario)
    raw.get("planning", {}).pop("options", None)
    raw.setdefault("fishery", {})
    return raw


def write_scenario(
    path: Path, base_config: dict[str, Any], name: str, entries: dict[str, list[dict[str, Any]]]
) -> None:
    """Write `base_config` as TOML with `entries` appended. New TACs and size limits replace the scenario's."""
    raw: dict[str, Any] = base_config | {
        "name": f"{base_config['name']}: {name}",
        "fishery": dict(base_config["fishery"]),
    }
    for kind, new_entries in entries.items():
        section = raw["fishery"] if kind in Fishery.model_fields else raw
        if kind in ("tac", "size_limits"):
            new_entries = [entry | {"replaces": True} for entry in new_entries]
        combined_entries = [*section.get(kind, []), *new_entries]
        if combined_entries:
            section[kind] = combined_entries
    path.write_text(tomlkit.dumps(raw), "utf-8")
