"""Management options as the web page submits them, their conversion to scenarios, and their storage."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import geopandas as gpd
import numpy as np
import platformdirs
import shapely
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pyproj import CRS

from kelpcast.io.array_store import open_atomically
from kelpcast.planning.options import Plan
from kelpcast.scenario.loader import RawScenario
from management_areas.rule_types import Culling, Rule, SizeLimit, Tac
from maps.variables import format_area_title

_Amount = Annotated[float, Field(ge=0, le=1e6, allow_inf_nan=False)]
_SizeMm = Annotated[float, Field(ge=1, le=1000)]
Name = Annotated[str, Field(min_length=1, max_length=80, pattern=r"^[^\x00-\x1f]*\S[^\x00-\x1f]*$")]
_Metres = Annotated[float, Field(ge=-1e8, le=1e8)]
_Ring = Annotated[list[tuple[_Metres, _Metres]], Field(min_length=3)]
Polygons = Annotated[list[Annotated[list[_Ring], Field(min_length=1)]], Field(min_length=1)]
_NEW_HARVEST_NAME = "Urchin harvest"


def to_shapely_polygons(polygons: Polygons) -> list[shapely.Polygon]:
    """Convert each list of rings, with the exterior first, to a Shapely polygon."""
    return [shapely.Polygon(outline, holes) for outline, *holes in polygons]


class SettingError(Exception):
    """A validation error, with user-facing messages by the path of the form setting that caused them."""

    def __init__(self, message_by_setting: dict[str, str]) -> None:
        super().__init__(*message_by_setting.values())
        self.message_by_setting = message_by_setting


class StrictModel(BaseModel):
    """A request model that rejects unknown fields."""

    model_config = ConfigDict(extra="forbid")


class Zone(StrictModel):
    """A user-drawn zone. Each polygon is its exterior ring and then any holes, in the grid's CRS."""

    kind: Literal["reserves", "culling", "restoration"]
    name: Name
    polygons: Polygons
    year: int
    diver_hours: _Amount = 0
    cover_pct: Annotated[float, Field(ge=0, le=100)] = 100
    cost_per_ha: _Amount = 0

    @property
    def parts(self) -> list[shapely.Polygon]:
        return to_shapely_polygons(self.polygons)

    @property
    def description(self) -> str:
        rule_by_kind = {
            "reserves": f"closed to fishing from {self.year}",
            "culling": f"{self.diver_hours:,g} diver hours a year from {self.year}",
            "restoration": f"kelp restored to {self.cover_pct:g}% in {self.year}",
        }
        return f"“{self.name}”: {rule_by_kind[self.kind]}"


class Option(StrictModel):
    """A management option. Omitted fields keep the scenario's values, and dicts are keyed by area name."""

    commercial_t: dict[str, _Amount] = {}
    catch_year: int | None = None
    min_size_mm: dict[str, _SizeMm] = {}
    max_size_mm: dict[str, _SizeMm] = {}
    size_year: int | None = None
    harvest_t: _Amount | None = None
    harvest_year: int | None = None
    zones: Annotated[list[Zone], Field(max_length=50)] = []
    future: str | None = None
    hypothesis: str | None = None

    @property
    def changes_rules(self) -> bool:
        sizes = self.min_size_mm or self.max_size_mm
        return bool(self.commercial_t or sizes or self.zones or self.harvest_t is not None)


class BaselineCatches(NamedTuple):
    """The baseline in the plan's first year: catches by area, and urchin harvests by programme name."""

    commercial_t: dict[str, float]
    recreational_t: dict[str, float]
    harvest_t: dict[str, float]


def compute_harvests_t(plan: Plan, year: int) -> dict[str, float]:
    """Sum the urchin harvest of each tonnage-based culling programme in `year`."""
    harvests_t: dict[str, float] = {}
    for cull in plan.study.model.rules.get_culls(year):
        if cull.measure == "tonnes" and cull.amount:
            harvests_t[cull.programme] = harvests_t.get(cull.programme, 0) + cull.amount
    return harvests_t


class RuleEntry(NamedTuple):
    """A table of `keys` to append to the scenario's `section`, for the form setting `setting`."""

    setting: str
    section: str
    keys: dict[str, Any]
    description: str = ""


class OptionScenario(NamedTuple):
    """An option's scenario. `setting_by_key` maps each added entry's key to the form setting behind it."""

    raw_scenario: RawScenario
    setting_by_key: dict[str, str]
    descriptions: list[str]


class ScenarioBuilder:
    """A converter from options to scenarios. `save_geometry` stores a shape that is not a single ring."""

    def __init__(
        self,
        base: RawScenario,
        plan: Plan,
        baseline_catches: BaselineCatches,
        save_geometry: Callable[[shapely.Geometry], Path],
    ) -> None:
        self._base, self._plan, self._baseline_catches, self._save_geometry = (
            base,
            plan,
            baseline_catches,
            save_geometry,
        )
        self._rules, self._parcels = plan.study.model.rules, plan.study.geography.parcels

    def build_scenario(self, option: Option) -> OptionScenario:
        """Validate `option` and apply it to the base scenario.

        Raises:
            SettingError: If a setting is invalid.
        """
        self._validate_option(option)
        raw_scenario, setting_by_key, descriptions = self._base, {}, []
        builders = (
            self._build_catch_entries,
            self._build_size_entries,
            self._build_harvest_entries,
            self._build_zone_entries,
        )
        for entry in (entry for build_entries in builders for entry in build_entries(option)):
            raw_scenario = raw_scenario.merge_changes({entry.section: [entry.keys]})
            section, _, name = entry.section.rpartition(".")
            section_entries = (raw_scenario.config[section] if section else raw_scenario.config)[name]
            setting_by_key[f"{entry.section}[{len(section_entries)}]"] = entry.setting
            if entry.description:
                descriptions.append(entry.description)
        raw_scenario = raw_scenario.override_keys({"future": option.future, "hypothesis": option.hypothesis})
        if option.future in (futures := self._plan.study.futures):
            descriptions.append(f"A future in which {futures[option.future].description}")
        if option.hypothesis:
            descriptions.append(f"The hypothesis {option.hypothesis} alone")
        return OptionScenario(raw_scenario, setting_by_key, descriptions)

    def _resolve_year(self, year: int | None) -> int:
        return self._plan.first_year if year is None else year

    def _validate_option(self, option: Option) -> None:
        first_year, last_year, errors = self._plan.first_year, self._plan.study.model.years[-1], {}
        years = {name: getattr(option, name) for name in ("catch_year", "size_year", "harvest_year")}
        used_names = {*self._rules.cull_names, *(cull.programme for cull in self._rules.select_by_type(Culling))}
        for index, zone in enumerate(option.zones):
            years[f"zones.{index}.year"] = zone.year
            if message := self._find_zone_error(zone):
                errors[f"zones.{index}"] = message
            if zone.name in used_names:  # a cull would replace the existing one of that name
                errors[f"zones.{index}.name"] = "That name is taken. Choose another."
            used_names.add(zone.name)
        for setting, year in years.items():
            if not first_year <= self._resolve_year(year) <= last_year:
                errors[setting] = f"Choose a year from {first_year} to {last_year}."
        for name in "commercial_t", "min_size_mm", "max_size_mm":
            for area in getattr(option, name).keys() - set(self._rules.area_names):
                errors[name] = f"This coast has no area “{area}”."
        if errors:
            raise SettingError(errors)

    def _find_zone_error(self, zone: Zone) -> str:
        if not all(part.is_valid and part.area for part in zone.parts):
            return "Its outline crosses itself. Move a corner, or draw it again."
        shape = shapely.union_all(zone.parts)
        shapely.prepare(shape)
        if not shapely.intersects(shape, self._parcels.shape).any():
            return "It holds no reef: it is on land or in open water. Move it over some reef."
        return ""

    def _build_date_keys(self, rule_type: type[Rule], year: int) -> dict[str, Any]:
        """Return the keys that make an entry hold from `year` to the end of the run, as a plan's option does."""
        return {"from": year} | ({"replaces": True} if self._rules.has_later_entry(rule_type, year) else {})

    def _has_baseline_tacs(self, year: int) -> bool:
        """Whether the TACs in `year` are those of the plan's first year, which the page shows as the baseline."""
        baseline_tacs, tacs = self._rules.get_tacs(self._plan.first_year), self._rules.get_tacs(year)
        return [(tac.areas, tac.total_t) for tac in baseline_tacs] == [(tac.areas, tac.total_t) for tac in tacs]

    def _is_baseline_size(self, area: str, year: int, key: str, size_mm: float) -> bool:
        settings, keys = self._plan.study.model.settings, ("min_size_mm", "max_size_mm")
        limits_mm = self._rules.compute_legal_sizes_mm(year, *(np.asarray(np.mean(settings[name])) for name in keys))
        is_in_area = self._rules.area == self._rules.area_names.index(area)
        return np.ptp(settings[key]) == 0 and bool((limits_mm[keys.index(key)][is_in_area] == size_mm).all())

    def _build_catch_entries(self, option: Option) -> Iterator[RuleEntry]:
        year = self._resolve_year(option.catch_year)
        baseline_t = self._baseline_catches.commercial_t if self._has_baseline_tacs(year) else {}
        changed_t = {area: tonnes for area, tonnes in option.commercial_t.items() if tonnes != baseline_t.get(area)}
        for tac in self._rules.get_tacs(year):
            # Caps for every area replace a shared TAC, so then a cap at its baseline value is kept too.
            group = [self._rules.area_names[area] for area in tac.areas]
            if changed_t.keys() & group and option.commercial_t.keys() >= set(group):
                changed_t |= {area: option.commercial_t[area] for area in group}
        for area, tonnes in changed_t.items():
            keys = {"areas": [area], "commercial_tonnes": tonnes} | self._build_date_keys(Tac, year)
            description = f"{format_area_title(area)}: {tonnes:g} t of commercial catch from {year}"
            yield RuleEntry(f"commercial_t.{area}", "fishery.tac", keys, description)

    def _build_size_entries(self, option: Option) -> Iterator[RuleEntry]:
        year = self._resolve_year(option.size_year)
        for area in option.min_size_mm | option.max_size_mm:
            limits_mm = {"min": option.min_size_mm.get(area), "max": option.max_size_mm.get(area)}
            limits_mm = {
                bound: size_mm
                for bound, size_mm in limits_mm.items()
                if size_mm and not self._is_baseline_size(area, year, f"{bound}_size_mm", size_mm)
            }
            if not (sizes := {f"{bound}_size_mm": size_mm for bound, size_mm in limits_mm.items()}):
                continue
            limits_text = " and ".join(
                f"{bound}imum size {size_mm:g} mm" for bound, size_mm in limits_mm.items() if size_mm
            )
            keys = {"areas": [area]} | sizes | self._build_date_keys(SizeLimit, year)
            description = f"{format_area_title(area)}: {limits_text} from {year}"
            yield RuleEntry(f"{list(sizes)[-1]}.{area}", "fishery.size_limits", keys, description)

    def _build_harvest_entries(self, option: Option) -> Iterator[RuleEntry]:
        if (total_t := option.harvest_t) is None:
            return
        year = self._resolve_year(option.harvest_year)
        baseline_t = compute_harvests_t(self._plan, year)
        if np.isclose(total_t, sum(baseline_t.values()), rtol=1e-3):  # the baseline, as the page rounds it
            return
        description = f"An urchin harvest of {total_t:g} t" if total_t else "No urchin harvest"
        for index, (name, programme_t) in enumerate((baseline_t or {_NEW_HARVEST_NAME: 1}).items()):
            fraction = programme_t / sum(baseline_t.values()) if baseline_t else 1
            keys = {"name": name, "tonnes": fraction * total_t} | self._build_date_keys(Culling, year)
            keys |= {} if baseline_t else {"areas": ["all"]}
            yield RuleEntry("harvest_t", "culling", keys, f"{description} from {year}" if index == 0 else "")

    def _build_zone_entries(self, option: Option) -> Iterator[RuleEntry]:
        for index, zone in enumerate(option.zones):
            keys: dict[str, Any] = {"name": zone.name}
            if len(zone.polygons) == 1 == len(zone.polygons[0]):
                vertices = [list(vertex) for vertex in zone.polygons[0][0]]
                keys |= {"boundary": vertices, "crs": self._parcels.grid.crs.to_string()}
            else:
                keys["file"] = str(self._save_geometry(shapely.union_all(zone.parts)))
            keys_by_kind: dict[str, dict[str, Any]] = {
                "reserves": {"from": zone.year},
                "culling": {"from": zone.year, "diver_hours": zone.diver_hours},
                "restoration": {"year": zone.year, "cover": zone.cover_pct / 100, "cost_aud_per_ha": zone.cost_per_ha},
            }
            yield RuleEntry(f"zones.{index}", zone.kind, keys | keys_by_kind[zone.kind], zone.description)


BASELINE_NAME, _MAX_SAVED_OPTIONS = "Baseline", 16


class SavedOption(StrictModel):
    """A named option, as it is stored."""

    name: Name
    option: Option


def _compute_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


class OptionStore:
    """Persistent storage of options, one file each, so that concurrent tabs or servers cannot lose updates.

    `scenario` is an identifier that stays the same when the scenario is edited.
    """

    def __init__(self, scenario: str, crs: CRS) -> None:
        self.name, self._crs = _compute_digest(f"{scenario} {crs.to_string()}".encode()), crs
        self.directory = platformdirs.user_data_path("kelpcast", False) / "explore" / self.name

    def _get_option_path(self, name: str) -> Path:
        return self.directory / f"{_compute_digest(name.encode())}.json"

    def load_options(self) -> tuple[list[SavedOption], list[str]]:
        """Return the saved options, oldest first, and a warning for each unreadable file."""
        options, warnings = [], []
        for path in sorted(self.directory.glob("*.json"), key=lambda option_path: option_path.stat().st_mtime_ns):
            try:
                options.append(SavedOption.model_validate_json(path.read_bytes()))
            except OSError, ValidationError:
                warnings.append(f"The kept option in {path} cannot be read. Mend or delete it.")
        return options, warnings

    def save_option(self, saved_option: SavedOption) -> None:
        """Save an option, raising `SettingError` if its name is in use or the store is full."""
        if (
            self._get_option_path(saved_option.name).exists()
            or saved_option.name.strip().casefold() == BASELINE_NAME.casefold()
        ):
            raise SettingError({"name": "An option has that name already. Choose another."})
        if len(self.load_options()[0]) >= _MAX_SAVED_OPTIONS:
            raise SettingError({"name": f"The table holds {_MAX_SAVED_OPTIONS} options. Remove one first."})
        self.directory.mkdir(parents=True, exist_ok=True)
        with open_atomically(self._get_option_path(saved_option.name)) as stream:
            stream.write(saved_option.model_dump_json().encode())

    def delete_option(self, name: str) -> None:
        """Delete the option `name`, if it exists."""
        self._get_option_path(name).unlink(missing_ok=True)

    def save_geometry(self, shape: shapely.Geometry) -> Path:
        """Save `shape` as a content-addressed GeoPackage. It is never deleted: an exported scenario may refer to it."""
        if not (path := self.directory / f"zone_{_compute_digest(shape.wkb)}.gpkg").exists():
            self.directory.mkdir(parents=True, exist_ok=True)
            staging_path = path.with_name(f"unfinished_{path.name}")
            gpd.GeoSeries([shape], crs=self._crs).to_file(staging_path, layer="zone")
            staging_path.replace(path)
        return path
