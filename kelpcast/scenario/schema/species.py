"""Schema of the urchin and lobster species. An omitted key defaults to the Tasmanian value."""

import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, create_model, model_validator

from habitats.io.text import read_text
from kelpcast.scenario.schema.field_types import (
    File,
    FileOrName,
    FloatPair,
    Name,
    Section,
    TableOptions,
    build_parameter_type,
    coerce_integer,
    resolve_existing_path,
)
from local_dynamics import species as animals
from local_dynamics.growth import GrowthCurve, InverseLogistic, VonBertalanffy
from spatial.parameters import get_spatial_parameter_table

Size = Annotated[float, Field(gt=0, le=1000)]
Rate = Annotated[float, Field(ge=0.01, le=1)]
_REQUIRED_KEYS_BY_CURVE: dict[Any, tuple[str, ...]] = {
    VonBertalanffy: ("max_mm", "rate"),
    InverseLogistic: ("most_mm_per_year", "half_mm", "slow_mm"),
}


class Growth(TableOptions, FileOrName):
    """A von Bertalanffy or inverse logistic curve, or a `file` of annual size-class transition probabilities."""

    max_mm: Size | None = None
    rate: Rate | None = None
    female_max_mm: Size | None = None
    female_rate: Rate | None = None
    most_mm_per_year: Size | None = None
    half_mm: Size | None = None
    slow_mm: Size | None = None
    cv: Annotated[float, Field(ge=0, le=2)] | None = None
    least_sd_mm: Annotated[float, Field(ge=0, le=50)] | None = None
    rounding_mm: Annotated[float, Field(ge=0.1, le=50)] | None = None

    @model_validator(mode="after")
    def _validate_curve(self) -> Self:
        try:
            self.build_curve()
        except TypeError, StopIteration:
            raise ValueError(
                "needs max_mm and rate; or most_mm_per_year, half_mm and slow_mm; or a file alone"
            ) from None
        if self.half_mm and self.slow_mm and self.slow_mm <= self.half_mm:
            raise ValueError("slow_mm must be above half_mm")
        return self

    def build_curve(self) -> GrowthCurve | None:
        """Build the growth curve, or return None if growth is read from `file`."""
        curve_parameters = self.model_dump(exclude_none=True, exclude=set(TableOptions.model_fields))
        if self.file and not curve_parameters:
            return None
        curve_class = next(
            curve
            for curve, keys in _REQUIRED_KEYS_BY_CURVE.items()
            if set(keys) <= set(curve_parameters) and not self.file
        )
        return curve_class(**curve_parameters)


class _Animal(Section):
    name: Name | None = None
    measure: Name | None = None
    classes: (
        Annotated[int, Field(ge=animals.MIN_SIZE_CLASSES, le=animals.MAX_SIZE_CLASSES), BeforeValidator(coerce_integer)]
        | None
    ) = None
    smallest_mm: Size | None = None
    largest_mm: Size | None = None
    weight_a: Annotated[float, Field(gt=0)] | None = None
    weight_b: Annotated[float, Field(ge=1, le=5)] | None = None
    growth: Growth | None = None
    recruit_mm: Size | None = None
    years_to_recruit: Annotated[int, Field(ge=1, le=30), BeforeValidator(coerce_integer)] | None = None
    recruitment_sd: Annotated[float, Field(ge=0.01, le=3)] | None = None

    def build_animal(self, default_animal: Any) -> Any:
        """Return `default_animal` with this section's keys applied.

        Growth that has yet to be read from a file is the identity matrix.
        """
        overrides: dict[str, Any] = {name: value for name, value in self if value is not None}
        if overrides.get("smallest_mm", default_animal.smallest_mm) != default_animal.smallest_mm:
            overrides.setdefault("recruit_mm", None)
        if self.growth:
            overrides["growth"] = self.growth.build_curve() or np.eye(self.classes or default_animal.classes)
        return replace(default_animal, **overrides) if overrides else default_animal


class Urchin(_Animal):
    """Overrides of the default urchin species."""

    emergent_mm: Size | None = None
    recruiting_chance: Annotated[float, Field(ge=0, le=1)] | None = None
    larval_threshold_c: Annotated[float, Field(ge=-2, le=35)] | None = None
    larvae_need: Literal["warmer", "colder"] | None = None
    barrens_depth_m: FloatPair | None = None
    culled_per_minute: Annotated[float, Field(gt=0, le=1000)] | None = None


class Lobster(_Animal):
    """Overrides of the default lobster species."""

    large_mm: Size | None = None
    maturity_mm: Size | None = None
    handling_slope_mm: Annotated[float, Field(ge=0, le=1000)] | None = None
    handling_offset_mm: Annotated[float, Field(ge=-1000, le=1000)] | None = None


UsualParameters: Any = create_model(
    "UsualParameters",
    __base__=Section,
    **{name: (build_parameter_type(name, mappable=False), None) for name in get_spatial_parameter_table()},
)  # type: ignore[call-overload]


class Species(Section):
    """The two species and their default parameters. Keys set here override those in `file`."""

    file: File | None = None
    urchin: Urchin = Urchin()
    lobster: Lobster = Lobster()
    parameters: UsualParameters = UsualParameters()

    @model_validator(mode="before")
    @classmethod
    def _merge_species_file(cls, value: Any, info: ValidationInfo) -> Any:
        merged: Any = {"file": value} if isinstance(value, str | Path) else value
        if not isinstance(merged, dict) or "file" not in merged:
            return merged
        path = resolve_existing_path(merged["file"], info)
        try:
            file_sections = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{path.name} is not valid TOML: {error}") from None
        file_sections = file_sections.pop("species", {}) | file_sections
        for name, section in file_sections.items():
            if isinstance(section, dict) and isinstance(merged.get(name, {}), dict):
                merged = merged | {name: _resolve_growth_path(path, section) | merged.get(name, {})}
            elif name != "file":
                merged = {name: section} | merged
        return merged

    def build_species(self) -> animals.Species:
        """Build both species from the Tasmanian defaults and this section's overrides."""
        return animals.Species(self.urchin.build_animal(animals.URCHIN), self.lobster.build_animal(animals.LOBSTER))


def _resolve_growth_path(path: Path, section: dict[str, Any]) -> dict[str, Any]:
    """Resolve the path of a growth table relative to the species file at `path`."""
    growth = section.get("growth")
    growth = {"file": growth} if isinstance(growth, str) else growth
    if not isinstance(growth, dict) or not isinstance(growth.get("file"), str):
        return section
    return section | {"growth": growth | {"file": str(path.parent / growth["file"])}}
