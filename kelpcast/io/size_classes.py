"""Parsing and rebinning of size classes of any width, such as 110, 112.5, 110-114, 145+ or <60."""

import re
from dataclasses import dataclass, replace

import numpy as np
lazy from scipy.interpolate import PchipInterpolator

from habitats.io import text as io_text
from habitats.io.text import normalise_header, normalise_label
from kelpcast.io.tables import Table

_MEASUREMENT_NAMES = ("size", "length", "carapace length", "cl", "tail width", "tw", "test diameter", "td")
SIZE_HEADERS = (
    *(f"{measure}{ending}" for ending in ("", " mm", " class", " bin") for measure in _MEASUREMENT_NAMES),
    *("class", "bin", "midpoint", "mid length", "mid size", "lower bound", "lower"),
)
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_UNIT = r"\s*([a-z]*)"
_CLASS_PATTERNS = {
    "range": rf"[\[(]?{_NUMBER}\s*(?:[-–—:;]|to|, )\s*<?\s*{_NUMBER}[\])]?{_UNIT}",
    "over": rf"(?:[>≥]=?|over)\s*{_NUMBER}{_UNIT}",
    "plus": rf"{_NUMBER}\s*([a-z]m)?\s*(?:\+|plus|(?:and|or|&) (?:over|above|up|more)){_UNIT}",
    "under": rf"(?:[<≤]=?|under|below)\s*{_NUMBER}{_UNIT}",
}
_SIZE_RANGE_MM = 5, 400
_MIN_SIZES_TO_INFER_WIDTH = 4
_MIN_DENSE_COUNT = 5  # an empty class is implausible between two classes with at least this count


def parse_size_header(header: str) -> str | None:
    """Return the size class in a header such as `110`, `L110`, `cl_110` or `145+`, or None."""
    text = re.sub(r"(?i)^(x|l|cl|tw|td|len|length|size)[ _.]?(?=\d)", "", header)
    if re.fullmatch(_NUMBER, text):
        return text if float(text.replace(",", ".")) < _SIZE_RANGE_MM[1] else None
    return text if _parse_size_class(text)[0] and not re.search(r"\d{4}", text) else None


def _parse_size_class(cell: object) -> tuple[str, object, object]:
    """Return the class's form ("" for a single value), and its lower and upper bounds with any unit."""
    for form, pattern in _CLASS_PATTERNS.items():
        if match := re.fullmatch(pattern, normalise_label(cell).lower()):
            bounds = [part for part in match.groups() if part and part[0].isdigit()]
            unit = "".join(part for part in match.groups() if part and part.isalpha())
            return form, f"{bounds[0]} {unit}".strip(), f"{bounds[-1]} {unit}".strip()
    return "", cell, cell


@dataclass(frozen=True)
class SizeColumn:
    """A table's column of size classes. The arrays have shape (row_count,).

    Attributes:
        size_mm: The lower bound, or the single value that labels the class.
        top_mm: The upper bound: NaN for a single value, and infinite for a plus group.
        declared_anchor: "middle" or "lower" if the header says what a single value denotes, otherwise "".
    """

    size_mm: np.ndarray
    top_mm: np.ndarray
    declared_anchor: str

    @classmethod
    def from_table(cls, table: Table, column: str = "size_mm") -> SizeColumn:
        """Parse the size classes in `column` of `table`, converting them to millimetres."""
        index = table.columns[column]
        parsed_classes = [_parse_size_class(cell) for cell in table.get_cells(column)]

        def read_bounds_mm(field_index: int) -> np.ndarray:
            rows = [
                [*row[:index], parsed[field_index], *row[index + 1 :]]
                for row, parsed in zip(table.rows, parsed_classes, strict=True)
            ]
            return replace(table, rows=rows).read_numbers(column, *_SIZE_RANGE_MM, None, io_text.BODY_SIZE, True)

        low_mm, high_mm = read_bounds_mm(1), read_bounds_mm(2)
        form = np.array([parsed[0] for parsed in parsed_classes])
        # 110-114 extends to 115 if the next class begins there.
        gaps_mm = np.subtract.outer(np.unique(low_mm), np.unique(high_mm[form == "range"]))
        gaps_mm = gaps_mm[(gaps_mm > -1e-6) & (gaps_mm < 1 + 1e-6)]
        top_mm = np.select(
            [form == "range", form == "under", form != ""],
            [high_mm + (gaps_mm.min() if len(gaps_mm) else 0), high_mm, np.inf],
            np.nan,
        )
        header = normalise_header(table.header[index])
        if re.search("mid|cent", header):
            anchor = "middle"
        elif re.search("low|from", header):
            anchor = "lower"
        else:
            anchor = ""
        return cls(np.where(form == "under", 0, low_mm), top_mm.round(3), anchor)

    def build_histogram(
        self, rows: np.ndarray, counts: np.ndarray, reference_rows: np.ndarray, known_edge_mm: float
    ) -> SizeHistogram:
        """Build the size histogram of one sample.

        A single value is the lower edge of its class, unless the header says otherwise, or only reading it as the
        midpoint puts a class edge at `known_edge_mm` or at multiples of the width.

        Args:
            rows: Selects the sample's rows.
            counts: The number of animals in each selected row.
            reference_rows: Rows whose sizes are pooled with a sparse sample's to infer the class width.
            known_edge_mm: A size that is expected to be a class edge.
        """
        size_mm, first_indices, class_indices = np.unique(
            self.size_mm[rows].round(3), return_index=True, return_inverse=True
        )
        top_mm = self.top_mm[rows][first_indices]
        class_counts = np.bincount(class_indices, counts)
        is_single = np.isnan(top_mm)
        if not is_single.any():
            return SizeHistogram(size_mm, top_mm, class_counts)
        reference_mm = np.unique(self.size_mm[reference_rows][np.isnan(self.top_mm[reference_rows])].round(3))
        sample_mm = size_mm[is_single]
        pooled_mm = np.union1d(sample_mm, reference_mm)
        is_sparse = (
            class_counts.sum() < _MIN_DENSE_COUNT * len(class_counts) or len(sample_mm) < _MIN_SIZES_TO_INFER_WIDTH
        )
        width_mm = _infer_width_mm(pooled_mm if is_sparse else sample_mm)

        def check_edge_alignment(offset_mm: float) -> tuple[bool, ...]:
            edge_offsets = (sample_mm[0] - offset_mm - np.array([known_edge_mm, 0])) / width_mm
            return tuple(abs(edge_offsets - edge_offsets.round()) * width_mm < 0.51 * (width_mm > 2) + 1e-6)

        is_midpoint = check_edge_alignment(width_mm / 2) > check_edge_alignment(0) and width_mm > 1
        if self.declared_anchor == "middle" or (is_midpoint and not self.declared_anchor):
            low_mm = size_mm - is_single * width_mm / 2
            low_mm = np.floor(low_mm + 0.5) if width_mm == 5 else low_mm  # 112 stands for 110-114
        else:
            low_mm = size_mm
        widths_mm = np.full(len(low_mm), width_mm)
        for i, gap_mm in enumerate(np.diff(low_mm)):  # classes may widen where animals are scarce
            follows_wide = i > 0 and width_mm < widths_mm[i - 1] <= gap_mm
            if gap_mm > width_mm > 1 and (follows_wide or class_counts[i : i + 2].min() >= _MIN_DENSE_COUNT):
                widths_mm[i] = widths_mm[-1] = gap_mm
            elif gap_mm == width_mm:
                widths_mm[-1] = width_mm
        return SizeHistogram(low_mm, np.where(is_single, low_mm + widths_mm, top_mm), class_counts)


def _infer_width_mm(sizes_mm: np.ndarray) -> float:
    """Return the greatest common divisor of the gaps between sizes, capped at 1 mm if there are few sizes."""
    step_mm = np.gcd.reduce(np.diff((1000 * sizes_mm).round().astype(int)), initial=0) / 1000
    return float(step_mm if len(sizes_mm) >= _MIN_SIZES_TO_INFER_WIDTH else min(step_mm or 1, 1))


@dataclass(frozen=True)
class SizeHistogram:
    """Counts by size class, in ascending order of size. The arrays have shape (class_count,)."""

    low_mm: np.ndarray
    high_mm: np.ndarray
    count: np.ndarray

    @property
    def has_overlap(self) -> bool:
        """Whether any class extends beyond the lower edge of the next."""
        return bool((self.high_mm[:-1] > self.low_mm[1:] + 1e-6).any())

    def count_below(self, sizes_mm: np.ndarray) -> np.ndarray:
        """Return the count below each of `sizes_mm`, by monotone cubic (PCHIP) interpolation of cumulative counts."""
        high_mm = np.where(np.isinf(self.high_mm), self.low_mm + 1e-3, self.high_mm)
        cumulative_counts = np.cumsum(self.count)
        edges_mm, first_indices = np.unique(np.r_[self.low_mm, high_mm].round(4), return_index=True)
        interpolator = PchipInterpolator(
            edges_mm, np.r_[cumulative_counts - self.count, cumulative_counts][first_indices]
        )
        return interpolator(np.clip(sizes_mm, edges_mm[0], edges_mm[-1]))

    def rebin(self, edges_mm: np.ndarray) -> np.ndarray:
        """Return the count between consecutive `edges_mm`. The last bin has no upper bound."""
        return np.maximum(np.diff(self.count_below(edges_mm), append=self.count.sum()), 0)
