"""Field types and base models shared by the schema's sections: scalars, ranges, tables and maps."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from habitats.errors import suggest_choice
from habitats.io.text import normalise_label
from habitats.io.vector import MapFile
from kelpcast.io.tables import TableFile
from kelpcast.io.value_parsers import parse_degrees
from local_dynamics.parameters import REEF_PARAMETER_NAMES, Range
from spatial.parameters import SIZE_PARAMETER_LIMITS, get_spatial_parameter_table

MAX_TONNES = 1e7


class Section(BaseModel):
    """Base of every scenario section. It is strict and immutable, and rejects unknown keys."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


def resolve_existing_path(value: Any, info: ValidationInfo) -> Path:
    """Resolve `value` against the scenario's directory, and raise ValueError if that path does not exist."""
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError("must be a file name in quotes")
    if any(ord(character) < 32 for character in str(value)):
        raise ValueError("holds a backslash that TOML reads as a code. Write the path with /")
    path = (info.context or {})["directory"] / Path(str(value).replace("\\", "/")).expanduser()
    if not path.exists():
        sibling_names = [sibling.name for sibling in path.parent.glob("*")]
        hint = suggest_choice(path.name, sibling_names) if sibling_names else ""
        hint = hint if hint.startswith("Did") else "Paths are relative to the scenario file."
        if not path.parent.exists() and path.parent.with_name("README.md").exists():
            hint = f"Nor is there a directory {path.parent.name!r}: see the README.md beside it."
        raise ValueError(f"there is no file {path}. {hint}")
    return path


def _parse_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not normalise_label(value):
        raise ValueError("must be a name in quotes")
    return normalise_label(value)


def coerce_integer(value: Any) -> Any:
    """Convert a NumPy integer or an integral float to int, and return any other value unchanged."""
    is_integral = isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())
    return int(value) if is_integral else value


def coerce_list(value: Any) -> Any:
    """Convert a list or tuple to a list, and wrap any other value in one."""
    return list(value) if isinstance(value, list | tuple) else [value]


File = Annotated[
    Path,
    PlainValidator(resolve_existing_path),
    PlainSerializer(str, when_used="json"),
    WithJsonSchema({"format": "path"}),
]
Name = Annotated[str, PlainValidator(_parse_name), WithJsonSchema({"type": "string"})]
Names = Annotated[list[Name], Field(min_length=1), BeforeValidator(coerce_list)]
Year = Annotated[int, Field(ge=1, le=4000), BeforeValidator(coerce_integer)]
MaxRuns = Annotated[int, Field(ge=100, le=10**9), BeforeValidator(coerce_integer)]
Tonnes = Annotated[float, Field(ge=0, le=MAX_TONNES)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
FloatPair = Annotated[list[float], Field(min_length=2, max_length=2)]


def _parse_corner(corner: Any) -> Any:
    """Parse coordinates in degrees and minutes. Hemisphere letters determine the axis order."""
    if not isinstance(corner, list | tuple) or len(corner) != 2:
        return corner
    if re.search("[NS]", str(corner[0])) and re.search("[EW]", str(corner[1])):
        corner = corner[::-1]
    try:
        return [
            float(parse_degrees(coordinate, hemispheres)) if isinstance(coordinate, str) else coordinate
            for coordinate, hemispheres in zip(corner, ("EW", "NS"), strict=True)
        ]
    except ValueError as error:
        raise ValueError(f"a corner {error}") from None


Boundary = Annotated[list[Annotated[FloatPair, BeforeValidator(_parse_corner)]], Field(min_length=2)]


def parse_number_or_range(value: Any, limits: Range) -> float | Range:
    """Parse a number or [low, high] within `limits`. A range with equal ends becomes a number."""
    is_range = isinstance(value, list | tuple)
    numbers = list(value) if is_range else [value, value]
    if len(numbers) != 2 or any(isinstance(number, bool) or not isinstance(number, int | float) for number in numbers):
        raise ValueError("must be one number or a range, [low, high]")
    low, high = map(float, numbers)
    if not all(math.isfinite(number) and limits[0] <= number <= limits[1] for number in (low, high)):
        raise ValueError(f"must be from {limits[0]:g} to {limits[1]:g}")
    if low > high:
        raise ValueError("is a reversed range. Put the low value first")
    return low if low == high else (low, high)


def require_exactly_one(section: Section, *keys: str) -> None:
    """Raise ValueError unless exactly one of `keys` is set in `section`."""
    set_keys = [key for key in keys if getattr(section, key) is not None]
    if len(set_keys) != 1:
        raise ValueError(f"needs exactly one of {', '.join(keys)}; it has {len(set_keys)}")


_TABLE_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"


class FileOrName(Section):
    """A section that can be abbreviated to the name of its file."""

    @model_validator(mode="before")
    @classmethod
    def _expand_file_name(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str | Path) else value


def reject_unused_keys(section: Section, *names: str) -> None:
    """Raise ValueError if any key in `names` differs from its default, in a section that has no file."""
    for name in names:
        if getattr(section, name) != type(section).model_fields[name].default:
            raise ValueError(f"{name} has no effect without file. Remove it")


class MapOptions(Section):
    """Options for reading a vector or raster file."""

    file: File | None = None
    layer: Name | None = None
    crs: Name | None = None
    swap_axes: bool = False
    class_field: str | None = None
    classes: Names | None = None

    @property
    def source(self) -> MapFile:
        assert self.file is not None
        classes = None if self.classes is None else tuple(self.classes)
        field, nodata = getattr(self, "field", None), getattr(self, "nodata", None)
        return MapFile(self.file, self.layer, self.crs, self.swap_axes, self.class_field, classes, field, nodata)


class Map(MapOptions, FileOrName):
    """A required vector or raster file."""

    file: File


class Zones(Map):
    """Named polygons."""

    name_field: str | None = None


class Layer(Map):
    """A map of a numeric value."""

    field: str | None = None
    nodata: float | None = None


class Reef(Map):
    """The map of reef extent."""

    units: Literal["fraction", "percent"] | None = None
    nodata: float | None = None
    field: str | None = None  # declared so that the reader can reject it with a specific message


class Depth(Layer):
    """A bathymetry layer."""

    units: Name | None = None
    positive: Literal["down", "up"] | None = None


class TableOptions(Section):
    """Options for reading a table file."""

    file: File | None = None
    sheet: Name | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    units: Name | None = None
    crs: Name | None = None
    columns: dict[str, Name] | None = None
    where: dict[str, Names] | None = None

    @model_validator(mode="after")
    def _validate_options_have_file(self) -> Self:
        if self.file is None and self.needs_file:
            reject_unused_keys(self, "sheet", "decimal", "day_first", "units", "crs", "columns", "where")
        return self

    @property
    def needs_file(self) -> bool:
        return True

    @property
    def source(self) -> TableFile:
        assert self.file is not None
        return TableFile(
            self.file,
            self.sheet,
            self.decimal,
            self.day_first,
            self.units,
            self.crs,
            self.columns or {},
            self.where or {},
        )


class Table(TableOptions, FileOrName):
    """A required table file."""

    file: File


class FitTable(TableOptions, FileOrName):
    """A table whose options can be in the scenario while its file comes from the command line."""

    @property
    def needs_file(self) -> bool:
        return False

    def __bool__(self) -> bool:
        return self.file is not None


class ZoneTable(Section):
    """Mixin for an entry whose `file` can be a table by zone and year instead of polygons.

    Zone names refer to `zones`, or else to the scenario's [zones], or else to its areas.
    """

    zones: Zones | None = None
    sheet: Name | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    units: Name | None = None
    columns: dict[str, Name] | None = None
    where: dict[str, Names] | None = None

    @property
    def is_table(self) -> bool:
        raise NotImplementedError

    @property
    def table(self) -> TableFile:
        path = vars(self)["file"]  # subclasses declare this field
        return TableFile(
            path, self.sheet, self.decimal, self.day_first, self.units, None, self.columns or {}, self.where or {}
        )

    def _reject_inapplicable_keys(self, *polygon_keys: str) -> None:
        """Raise ValueError if a map key is set for a table, or a table key is set for a map."""
        map_keys = "layer", "crs", "swap_axes", "class_field", "classes", "areas", *polygon_keys
        for name in map_keys if self.is_table else ZoneTable.model_fields:
            if getattr(self, name) != type(self).model_fields[name].default:
                condition = "on a table" if self.is_table else "unless file is a table by zone and year"
                raise ValueError(f"{name} has no effect {condition}. Remove it")


def is_table_file(path: Path | None) -> bool:
    """Return whether `path` has the suffix of a delimited text file or a workbook."""
    return path is not None and path.suffix.lower() in _TABLE_SUFFIXES


def build_setting_type(limits: Range, mappable: bool = True) -> Any:
    """Build the type of a field that takes a number or range within `limits`, or a map if `mappable`."""

    def parse_setting(value: Any, info: ValidationInfo) -> float | Range | Layer:
        is_file = isinstance(value, dict | Path) or (isinstance(value, str) and Path(value).suffix[1:2].isalpha())
        if mappable and is_file:
            return Layer.model_validate(value, context=info.context)
        return parse_number_or_range(value, limits)

    type_description = "number, range or map" if mappable else "number or range"
    return Annotated[Any, AfterValidator(parse_setting), WithJsonSchema({"type": type_description})]


def build_parameter_type(name: str, mappable: bool = True) -> Any:
    """Build the field type of the model parameter `name`."""
    # These are the widest limits of any functional response and species. Narrower ones apply when the model is built.
    limits = SIZE_PARAMETER_LIMITS.get(name) or get_spatial_parameter_table("I")[name].limits
    return build_setting_type(limits, mappable and name in REEF_PARAMETER_NAMES and name != "handling_offset_mm")
