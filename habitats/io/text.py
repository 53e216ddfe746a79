"""Decoding of text, and parsing of the labels, units and column headers in it."""

import codecs
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from habitats.errors import InputError, emit_warning, format_item_list, suggest_choice

_BOM_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_MOJIBAKE_PATTERN = re.compile(r"[^\0-\xa0]{3,}|Ã[\xa1-\xbf]")


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else as Windows-1252, and normalise its newlines.

    Statistical encoding detectors are not used, because they misidentify short files.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    encodings = [name for bom, name in _BOM_ENCODINGS if raw.startswith(bom)][:1]
    if not encodings and b"\0" in raw[:4]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (mojibake := _MOJIBAKE_PATTERN.search(text)):
            emit_warning(
                f"{path.name} is not UTF-8, and as Windows-1252 it has {mojibake[0]!r}. If names look "
                "wrong, save it as UTF-8."
            )
        text = text.lstrip("\ufeff").rstrip("\x1a")
        return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
    raise InputError(f"{path.name} is not text in a known encoding. Save it as UTF-8.")


def normalise_label(value: object) -> str:
    """Convert `value` to normalised text, so that 1, 1.0 and "1" are equal. None and NaN give ""."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = unicodedata.normalize("NFC", " ".join(str(value).replace("\0", " ").split()))
    return re.sub(r"^(-?\d+)\.0+$", r"\1", text) if text.endswith("0") else text


# Sentinels that software writes for nodata without declaring them. No quantity read here can take these values.
NODATA_VALUES = (-999, -9999, -99999, -999999, -32767, -32768, 32767, 65535, -2147483648)
MAX_VALID_MAGNITUDE = 1e19
# These could be valid, so they are treated as nodata only if no other value in the file is near them.
_POSSIBLE_NODATA_VALUES = (-888, -99.99, -99.9, -99, -999.9, 99, 99.9, 99.99, 999, 999.9, 9999, 99999, 999999, 1e6)


_PER_AREA = re.compile(r"(?:n|no|number|ind|individuals|urchins|count)?per(\d*)([a-z].*)")
_MULTIPLIER_PREFIX = re.compile(r"(thousands?|millions?|x?1000s?|000s?)(?:of)?(.+)")
_PER_REPORTING_GROUP = re.compile(r"per(y|annum|season|month|quarter|area|zone|sector|fleet|iod)")
_MAX_UNIT_TOKENS = 4
_NUMBER_WITH_UNIT = re.compile(r"([-+−]?[\d.,' ]*\d(?:e[-+]?\d+)?)\s*([^\d\s.,].*)")


def normalise_unit(text: str) -> str:
    """Reduce a unit to a lookup key, so that "kg/m²" and "kg per m2" both give "kgperm2"."""
    text = text.casefold().replace("²", "2").replace("%", "percent").replace("/", "per")
    return re.sub(r"[\W_]|º", "", text)


@dataclass(frozen=True, eq=False)
class Dimension:
    """A physical dimension and its units: base value = (value + offset) * factor.

    Attributes:
        factors: The factor to the base unit, by normalised unit.
        offsets: The offset, by normalised unit, where it is not 0.
    """

    name: str
    factors: dict[str, float]
    offsets: dict[str, float]

    def get_factor(self, unit: str) -> float | None:
        """Return the factor from `unit` to the base unit, or None if it is not a unit of this dimension."""
        key = normalise_unit(unit)
        if key in self.factors:
            return self.factors[key]
        if self is DENSITY and (per_area := _PER_AREA.fullmatch(key)):
            area_m2 = AREA.factors.get(per_area[2])
            return area_m2 and 1 / (int(per_area[1] or 1) * area_m2)
        if self is MASS and (multiple := _MULTIPLIER_PREFIX.fullmatch(key)) and multiple[2] in self.factors:
            return self.factors[multiple[2]] * (1e6 if multiple[1].startswith("million") else 1e3)
        return None

    def find_unit_in_header(self, header: str) -> str:
        """Return the unit in a header such as `catch_kg`, or "" unless there is exactly one."""
        tokens = re.findall(r"°?[^\W\d_]+", header)
        min_length = 2 if self is TEMPERATURE else 1
        matches = self.find_units_in_text(header) or [
            token for token in tokens if len(token) >= min_length and self.get_factor(token)
        ]
        return matches[0] if len(matches) == 1 else ""

    def find_units_in_text(self, text: str) -> list[str]:
        """Return each distinct unit in `text`, with any multiplier such as "thousand".

        A single letter counts only in parentheses. The numerator of a rate, as in "kg per pot", does not count.
        """
        tokens = re.findall(r"\(\w\)|[°'’]?[^\W_]+|[/%]", text.replace("1,000", "1000"))
        unit_by_factor: dict[float, str] = {}
        start = 0
        while start < len(tokens):
            ends = range(min(start + _MAX_UNIT_TOKENS, len(tokens)), start, -1)
            end = next((stop for stop in ends if self.get_factor(" ".join(tokens[start:stop]))), start + 1)
            unit = " ".join(tokens[start:end])
            following_text = normalise_unit(" ".join(tokens[end : end + 2]))
            is_rate = following_text.startswith("per") and not _PER_REPORTING_GROUP.match(following_text)
            is_area = self is DENSITY and "per" not in normalise_unit(unit)
            if (factor := self.get_factor(unit)) and len(unit) > 1 and not is_rate and not is_area:
                unit_by_factor[factor] = unit.strip("()")
            start = end
        return list(unit_by_factor.values())

    def convert(self, values: np.ndarray, unit: str, file_name: str) -> np.ndarray:
        """Convert `values` from `unit` to the base unit, or raise InputError if `unit` is not recognised."""
        factor = self.get_factor(unit)
        if factor is None:
            raise InputError(
                f"{file_name}: {unit!r} is not a unit of {self.name}. Convert the values, or set units "
                f"to one of {format_item_list(self.factors, 5)}."
            )
        return (values + self.offsets.get(normalise_unit(unit), 0)) * factor


def _build_dimension(name: str, factors: dict[str, float], offsets: dict[str, float] | None = None) -> Dimension:
    """Build a Dimension from mappings whose keys are space-separated aliases of one unit."""

    def expand_aliases(value_by_aliases: dict[str, float]) -> dict[str, float]:
        primary_units = {
            aliases.split()[0]: value for aliases, value in value_by_aliases.items()
        }  # ordered first, for error messages
        return primary_units | {
            alias: value for aliases, value in value_by_aliases.items() for alias in aliases.split()
        }

    return Dimension(name, expand_aliases(factors), expand_aliases(offsets or {}))


_KELVIN = "k kelvin kelvins degk degreek degreesk degreekelvin degreeskelvin"
_FAHRENHEIT = "f degf degreef degreesf fahrenheit degreefahrenheit degreesfahrenheit"
MASS = _build_dimension(
    "mass",
    {
        "t tonne tonnes ton tons mt metrictons metrictonnes": 1,
        "kg kgs kilo kilos kilogram kilograms kilogrammes": 1e-3,
        "lb lbs pound pounds": 4.5359237e-4,
        "g grams": 1e-6,
        "kt 000t 1000t 000tonnes thousandtonnes": 1e3,
    },
)
TEMPERATURE = _build_dimension(
    "temperature",
    {
        "c oc degc degreec degreesc celsius degcelsius degreecelsius degreescelsius centigrade": 1,
        _KELVIN: 1,
        _FAHRENHEIT: 5 / 9,
    },
    {_KELVIN: -273.15, _FAHRENHEIT: -32},
)
LENGTH = _build_dimension(
    "length",
    {
        "m metre metres meter meters dbar decibar": 1,
        "ft foot feet internationalfoot": 0.3048,
        "ftus usft ussurveyfoot ussurveyfeet usfoot footus": 1200 / 3937,
        "fathoms fathom fm fath": 1.8288,
        "cm centimetre centimetres centimeter centimeters": 0.01,
        "mm millimetre millimetres millimeter millimeters": 1e-3,
        "dm decimetres decimeters": 0.1,
        "km kilometre kilometres kilometer kilometers": 1e3,
    },
)
BODY_SIZE = _build_dimension(
    "length",
    {
        "mm millimetre millimetres millimeter millimeters": 1,
        "cm centimetre centimetres centimeter centimeters": 10,
        "inches inch": 25.4,
    },
)
AREA = _build_dimension(
    "area", {"m2 sqm squaremetre squaremetres squaremeter squaremeters": 1, "ha hectare hectares": 1e4}
)
DENSITY = _build_dimension(
    "density", {"perm2 m2 indm2 indperm2 nom2 noperm2 nperm2 persqm": 1, "perha ha1 indperha": 1e-4}
)
FRACTION = _build_dimension("share", {"fraction proportion": 1, "percent pct": 0.01})
PERCENT = _build_dimension("share", {"percent pct": 1, "fraction proportion": 100})
BIOMASS = _build_dimension(
    "biomass density", {"kgperm2 kgm2": 1, "gperm2 gm2 tperkm2": 1e-3, "tperha tha": 0.1, "kgperha kgha": 1e-4}
)
PER_HA = _build_dimension("density", {unit: 1e4 * factor for unit, factor in DENSITY.factors.items()})
MILLIONS = _build_dimension("number", {"millions million": 1, "thousands": 1e-3, "urchins": 1e-6})
# Not among `_DIMENSIONS`, as a year or a day in a title is seldom its unit.
DURATION = _build_dimension(
    "time", {"years year yr yrs y": 1, "months month mo": 1 / 12, "weeks week wk": 7 / 365.25, "days day d": 1 / 365.25}
)
_DIMENSIONS = (MASS, TEMPERATURE, LENGTH, BODY_SIZE, AREA, DENSITY, FRACTION)
_OTHER_UNITS = re.compile(r"utc|local|(decimal)?deg(rees?)?(north|east|[nes])?|dd|psu|(ddmm)?yyyy.*")


def is_unit(text: str) -> bool:
    """Return whether `text` is a recognised unit, time zone or date format."""
    has_dimension = any(dimension.get_factor(text) is not None for dimension in _DIMENSIONS)
    return has_dimension or bool(_OTHER_UNITS.fullmatch(normalise_unit(text)))


def split_header_unit(header: str) -> list[tuple[str, str]]:
    """Return each way to split a header such as "Catch (kg)" or "depth_ft" into (name, unit)."""
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]\W*", header):
        return [(bracketed[1], bracketed[2])]
    separator_spans = [gap.span() for gap in re.finditer(r"[\s_,.]+(?:in\s+)?|(?=/)", header)]
    return [(header[:start], header[end:]) for start, end in separator_spans if start and is_unit(header[end:])]


def split_cell_unit(cell: object, dimension: Dimension) -> tuple[object, str]:
    """Split a cell such as "5%" or "110 mm" into (number, unit). Other cells give (`cell`, "")."""
    match = _NUMBER_WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return (match[1], match[2]) if match and dimension.get_factor(match[2]) else (cell, "")


def mask_nodata(
    values: np.ndarray,
    file_name: str,
    extra_candidates: tuple[float, ...] = (),
    min_gap: float = 0,
    candidate_mask: np.ndarray | bool = True,
) -> np.ndarray:
    """Return a copy of `values` with NaN in place of nodata sentinels.

    `NODATA_VALUES` are always masked. An ambiguous sentinel, such as 99, is masked with a warning only if every other
    value differs from it by more than both half its magnitude and `min_gap`.

    Args:
        extra_candidates: Further ambiguous sentinels.
        candidate_mask: An ambiguous sentinel is masked only if it occurs where this mask is true.
    """
    values = np.where(np.isin(values, NODATA_VALUES) | (abs(values) > MAX_VALID_MAGNITUDE), np.nan, values)
    candidates = np.array([*_POSSIBLE_NODATA_VALUES, *extra_candidates])
    unique_values = np.unique(values[np.isfinite(values)])
    is_candidate = np.isclose(unique_values[:, None], candidates, rtol=1e-6, atol=0).any(axis=1)
    valid_values = unique_values[~is_candidate]
    for value in unique_values[is_candidate] if len(valid_values) else ():
        if (
            abs(valid_values - value).min() > max(abs(value) / 2, min_gap)
            and (candidate_mask & (values == value)).any()
        ):
            values = np.where(values == value, np.nan, values)
            emit_warning(f"{file_name}: {value:g} is far from every other value, and is read as missing.")
    return values


# If two headers match one of these columns, that is an error: rank does not break the tie.
_MEASUREMENT_COLUMNS = ("tonnes", "temperature_c", "urchins_per_m2", "share", "longitude", "latitude")
_MAX_HEADER_LENGTH = 80


class HeaderMatch(NamedTuple):
    """A canonical column that a header may denote, and the unit that the header declares ("" if none)."""

    name: str
    rank: int  # lower is preferred; -1 for a user's override
    unit: str


def normalise_header(header_text: Any) -> str:
    """Reduce a header to case-folded letters and digits, for comparison."""
    return re.sub(r"[\W_]", "", normalise_label(header_text).casefold().replace("²", "2"))


def is_score_header(header_text: str) -> bool:
    """Return whether the header suggests a score, rank, category or cover, and not a direct measurement."""
    return bool(re.search("score|rank|index|categor|cover|class|rating", normalise_header(header_text)))


class HeaderMatcher:
    """Resolves headers to canonical column names.

    An alias of two columns is assigned to the first, unless that column matches a preferred header.

    Args:
        aliases: The alternative headers of each column, in order of preference.
        overrides: The header that the user sets for a column, which takes precedence over `aliases`.
    """

    def __init__(self, aliases: Mapping[str, Sequence[str]], overrides: Mapping[str, str], file_name: str) -> None:
        self.names = list(aliases)
        self._file_name = file_name
        self._columns_by_alias: dict[str, list[tuple[str, int]]] = {}
        for name, column_aliases in aliases.items():
            for rank, alias in enumerate(dict.fromkeys(map(normalise_header, (name, *column_aliases)))):
                self._columns_by_alias.setdefault(alias, []).append((name, rank))
        self.overrides = {self._resolve_column_name(name): header_text for name, header_text in overrides.items()}

    def _resolve_column_name(self, name: str) -> str:
        if name in self.names:
            return name
        if normalise_header(name) not in self._columns_by_alias:
            raise InputError(f"columns: {self._file_name} has no use for {name!r}. {suggest_choice(name, self.names)}")
        return self._columns_by_alias[normalise_header(name)][0][0]

    def match_header(self, header_text: str) -> list[HeaderMatch]:
        """Return every column that the header may denote."""
        if len(header_text) > _MAX_HEADER_LENGTH:
            return []
        splits = split_header_unit(header_text)
        # A header such as "Catch CV (%)" may match in full and still declare a unit.
        declared_unit = next((unit for _, unit in splits if is_unit(unit)), "")
        overridden_columns = [
            name
            for name, override in self.overrides.items()
            if normalise_header(override) == normalise_header(header_text)
        ]
        if overridden_columns:
            return [HeaderMatch(name, -1, declared_unit) for name in overridden_columns]
        for text, unit in [(header_text, "%" if "%" in header_text else ""), *splits]:
            if candidates := self._columns_by_alias.get(normalise_header(text)):
                return [HeaderMatch(name, rank, unit) for name, rank in candidates if name not in self.overrides]
        return []

    def is_similar_header(self, header_text: str, name: str) -> bool:
        """Return whether the header contains an alias of column `name` and does not denote a score."""
        aliases = (
            alias for alias, candidates in self._columns_by_alias.items() if name in dict(candidates) and len(alias) > 3
        )
        return any(alias in normalise_header(header_text) for alias in aliases) and not is_score_header(header_text)

    def find_column_names(self, row: Iterable[Any]) -> set[str]:
        """Return the names of the columns that any cell of `row` matches."""
        return {match.name for cell in row for match in self.match_header(normalise_label(cell))}

    def resolve_columns(self, header: Sequence[str]) -> tuple[dict[str, int], dict[int, str]]:
        """Return the index of each matched column by name, and the units declared in `header` by index."""
        candidates: dict[str, list[tuple[int, int, str]]] = {}
        for index, header_text in enumerate(header):
            for name, rank, unit in self.match_header(header_text):
                candidates.setdefault(name, []).append((bool(unit) * 100 + rank, index, unit))
        columns: dict[str, int] = {}
        header_units: dict[int, str] = {}
        for name in (name for name in self.names if name in candidates):
            unassigned = [candidate for candidate in candidates[name] if candidate[1] not in columns.values()]
            candidate_headers = [header[index] for _, index, _ in unassigned]
            if len(set(map(normalise_header, candidate_headers))) < len(candidate_headers):
                raise InputError(
                    f"{self._file_name}: {format_item_list(candidate_headers)} all mean {name}. Give each a "
                    "distinct header."
                )
            if len(unassigned) > 1 and name in _MEASUREMENT_COLUMNS:
                raise InputError(
                    f"{self._file_name}: {format_item_list(candidate_headers)} all mean {name}. Say which to "
                    "read, with "
                    f'columns = {{ {name} = "{candidate_headers[0]}" }}.'
                )
            if unassigned:
                _, columns[name], unit = min(unassigned)
                if unit:
                    header_units[columns[name]] = unit
        return dict(sorted(columns.items(), key=lambda pair: pair[1])), header_units
