"""Size-frequency samples and their likelihood under gear selectivity."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, kl_div
lazy from scipy.stats import poisson

from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail
from habitats.io import text as io_text
from kelpcast.assessment.observations import AssessmentScope
from kelpcast.io.row_keys import CATCH_COMPONENT_HEADERS, TOTAL_LABEL_PATTERN, RowKeys, require_unique_rows
from kelpcast.io.size_classes import SIZE_HEADERS, SizeColumn, SizeHistogram, parse_size_header
from kelpcast.io.table_layouts import MissingColumnError, WideLayout, build_year_layout, read_table
from kelpcast.io.tables import DATE_HEADERS, Table, TableFile
from kelpcast.scenario.readers.area_tables import (
    SPECIES_HEADERS,
    SUBANNUAL_COLUMNS,
    filter_lobster_rows,
    match_area_name,
)
from kelpcast.scenario.readers.tables import AREA_HEADERS
from local_dynamics.species import LOBSTER, Lobster

_COMPONENT_HEADERS = CATCH_COMPONENT_HEADERS | {"sample": ("sample id", "source", "trip", "site")}
_HEADER_ALIASES = {
    **DATE_HEADERS,
    **_COMPONENT_HEADERS,
    "area": AREA_HEADERS,
    "season": (),
    "quarter": (),
    "species": SPECIES_HEADERS,
    "size_mm": SIZE_HEADERS,
    "count": ("counts", "number", "n", "frequency", "freq", "lobsters", "total"),
    "proportion": ("share", "prop", "percent", "percentage"),
    "measured": ("sample size", "measured of sex", "number measured", "n measured", "n"),
    "unit": ("units",),
}
_SEX_HEADER_PATTERN = re.compile(
    r"(?i)(?:n[ _]?)?(m|f|u|(?:(?:im)?mature |berried )?(?:fe)?male|unsexed)s?(?:[ _]count)?"
)
_REQUIRED_COLUMNS = [["year", "date"], ["size_mm"]]
_MIN_SAMPLE_SIZE = 10
_LANDED_UNDERSIZE_FRACTION = 0.02  # a smaller undersize fraction indicates a sample of the landed catch
_PLUS_GROUP_RATIO = 1.5  # relative to the count per mm of the preceding class


@dataclass(frozen=True, eq=False)
class SizeSample:
    """A size-frequency sample from open reef.

    `proportions` cover the classes from `first_class` upward, and the last is a plus group.
    """

    year: int
    areas: tuple[int, ...]
    first_class: int
    proportions: np.ndarray
    effective_count: float
    sex: int | None = None  # 0 for male, 1 for female, None for both


def parse_sex_codes(labels: Iterable[str]) -> np.ndarray:
    """Parse sex labels as 0 (male), 1 (female) or -1 (unknown)."""

    def parse_sex(text: str) -> int:
        normalised = re.sub(r"(?i)((im)?mature|berried) ", "", text).lower().removesuffix("s")
        return {"m": 0, "male": 0, "f": 1, "female": 1}.get(normalised, -1)

    return np.array([parse_sex(text) for text in labels], int)


def read_sizes(
    source: TableFile,
    scope: AssessmentScope,
    legal_mm: float,
    max_effective_count: float,
    lobster: Lobster = LOBSTER,
    by_sex: bool = False,
) -> list[SizeSample]:
    """Read size frequencies, rebinned to the model's size classes, as one sample per year, area group and sex.

    A sample's effective size is its number of lobsters, capped at `max_effective_count`.
    """
    keys, counts = _read_count_rows(source, scope)
    table = keys.table
    rows, column = scope.locate_rows(keys).assign(count=counts), SizeColumn.from_table(table)
    rows["sex"] = parse_sex_codes(table.read_texts("sex")) if by_sex and "sex" in table else -1
    if by_sex and "sex" in table and (rows["sex"] < 0).all():
        emit_warning(f"{table.name} has no sex written as male or female, so the sexes are added up.")
    by_sample = rows.groupby(["year", "areas", "sex"]).indices
    reference_rows = max(by_sample.values(), key=lambda row_indices: len(np.unique(column.size_mm[row_indices])))
    edges_mm, samples = lobster.edges_mm, []
    for (year, areas, sex), row_indices in by_sample.items():
        sample_name = f"{table.name}, the sample of {year} from row {rows['row'][row_indices[0]]}"
        histogram = column.build_histogram(row_indices, counts[row_indices], reference_rows, legal_mm)
        if histogram.has_overlap:
            raise InputError(f"{sample_name}: its size classes overlap. Give it one set of classes.")
        histogram = _detect_plus_group(histogram, sample_name)
        below_range_count = float(histogram.count_below(edges_mm[0]))
        if below_range_count > 0.5:
            emit_warning(
                f"{sample_name}: {below_range_count:.0f} under {edges_mm[0]:g} mm, the smallest class, are left out."
            )
        if histogram.count_below(np.array(lobster.largest_mm)) < histogram.count.sum() / 2:
            raise InputError(
                f"{sample_name} is mostly over {lobster.largest_mm:g} mm, the largest class of "
                f"{lobster.measure}. Check its measure and unit, or set [species.lobster]."
            )
        has_plus_group = np.isinf(histogram.high_mm[-1])
        bin_edges_mm = edges_mm[edges_mm <= histogram.low_mm[-1] + 1e-6] if has_plus_group else edges_mm
        class_counts = histogram.rebin(bin_edges_mm).round(9) if len(bin_edges_mm) else np.zeros(1)
        undersize = class_counts[: lobster.find_size_class(legal_mm)]
        if 0 < undersize.sum() < _LANDED_UNDERSIZE_FRACTION * class_counts.sum():
            log_read_detail(
                f"{sample_name} is of the landed catch, so its {undersize.sum():.0f} undersize are left out."
            )
            undersize[:] = 0
        if class_counts.sum() < _MIN_SAMPLE_SIZE:
            emit_warning(f"{sample_name} has {class_counts.sum():.0f} lobsters, too few to use, and is left out.")
            continue
        first_class, effective_count = int(np.argmax(class_counts > 0)), min(class_counts.sum(), max_effective_count)
        proportions = class_counts[first_class:] / class_counts.sum()
        samples.append(
            SizeSample(int(year), areas, first_class, proportions, effective_count, None if sex < 0 else sex)
        )
    if not samples and float(column.size_mm.max()) < edges_mm[1]:
        raise InputError(f"{table.name} has no size in the classes of {lobster.measure}. Check it.")
    log_read_detail(f"{table.name}: {len(samples)} sample(s), of {counts.sum():,.0f} lobsters in all.")
    return samples


def _read_count_rows(source: TableFile, scope: AssessmentScope) -> tuple[RowKeys, np.ndarray]:
    """Read the rows that are not totals, and the number of lobsters in each."""
    table = filter_lobster_rows(_read_size_table(source, scope))
    labels = ["year", "area", *SUBANNUAL_COLUMNS, *_COMPONENT_HEADERS]
    table = table.forward_fill("size_mm") if "sex" in table else table
    table = RowKeys(table, labels).table.forward_fill("measured")
    keys, counts = RowKeys(table, [*labels, "size_mm"]), _read_counts(table, labels)
    totals = keys.find_total_rows(counts)
    for mismatch in keys.describe_mismatches(counts, totals).values():
        emit_warning(f"{mismatch}, and is left out. If it is another sample, say so in a column 'sample'.")
    is_retained = ~(totals.is_sum | totals.is_mismatched | keys.is_total_label["size_mm"].to_numpy())
    keys.require_labels("area", is_retained)
    table = keys.table.filter_rows(is_retained)
    keys = RowKeys(table, [*labels, "size_mm"])
    if ("count" in table or "proportion" in table) and counts.max() > 1:
        require_unique_rows(table, keys.join_labels(keys.labels), "year, area and size", "sample")
    return keys, counts[is_retained]


def _read_size_table(source: TableFile, scope: AssessmentScope) -> Table:
    """Read a table of counts or proportions, or else one with a row per lobster."""
    wide_layouts = [
        WideLayout("size_mm", parse_size_header, "count"),
        build_year_layout("count"),
        WideLayout(
            "sex", lambda header: match[1] if (match := _SEX_HEADER_PATTERN.fullmatch(header)) else None, "count"
        ),
        WideLayout("area", lambda header: match_area_name(header, scope.areas), "count"),
    ]
    try:
        return read_table(
            source, _HEADER_ALIASES, [*_REQUIRED_COLUMNS, ["count", "proportion"]], wide_layouts=wide_layouts
        )
    except MissingColumnError as missing_column:
        try:
            table = read_table(source, _HEADER_ALIASES, _REQUIRED_COLUMNS, ".*")
        except MissingColumnError:
            raise missing_column from None
        rows = [row for row in table.rows if not TOTAL_LABEL_PATTERN.fullmatch(str(row[table.columns["size_mm"]]))]
        if any(table.unmatched_headers) or len(set(map(tuple, rows))) == len(rows):
            raise
        log_read_detail(f"{table.name} has no counts, so each row is read as one lobster.")
        return table


def _read_counts(table: Table, labels: list[str]) -> np.ndarray:
    if "count" not in table and "proportion" not in table:
        return np.ones(len(table.rows))
    column = "proportion" if "proportion" in table else "count"
    unitless_table = replace(table, header_units={})  # a unit beside the counts is that of the sizes
    values = unitless_table.read_numbers(column, 0, 1e9, 0, io_text.FRACTION)
    sample_labels = RowKeys(table, labels).join_labels(labels)
    is_class = [not TOTAL_LABEL_PATTERN.fullmatch(size_column) for size_column in table.read_texts("size_mm")]
    totals = pd.Series(values * is_class).groupby(sample_labels).transform("sum").to_numpy()
    is_integer = np.allclose(values, values.round())
    is_proportion = column == "proportion" or (
        not is_integer and (totals.max() < 1.02 or np.allclose(totals[totals > 0], 100, atol=2))
    )
    if not is_proportion:
        return values
    size_column = next((name for name in ("measured", "count") if name in table and name != column), None)
    if size_column is None:
        raise InputError(
            f"{table.name} has shares, and not how many lobsters were measured. Add a column "
            f"'sample_size' beside {format_item_list([table.header[table.columns[column]]])}."
        )
    measured = table.read_numbers(size_column, 0, 1e9, 0)
    if size_column == "count" and pd.Series(measured).groupby(sample_labels).nunique().max() > 1:
        return measured  # the column holds counts per class, not sample sizes
    return values / np.maximum(totals, 1e-12) * measured


def _detect_plus_group(histogram: SizeHistogram, sample_name: str) -> SizeHistogram:
    """Treat the last class as a plus group if its count is significantly above that of the preceding class."""
    class_counts = histogram.count
    if len(class_counts) < 3 or np.isinf(histogram.high_mm[-1]):
        return histogram
    per_mm = class_counts[-2:] / (histogram.high_mm - histogram.low_mm)[-2:]
    if per_mm[1] > _PLUS_GROUP_RATIO * per_mm[0] and class_counts[-1] > class_counts[-2] + 3 * np.sqrt(
        class_counts[-2:].sum()
    ):
        emit_warning(
            f"{sample_name}: its last class is heaped, so it is read as a plus group, of all from "
            f"{histogram.low_mm[-1]:g} mm. If it is not one, add the next class with a count of 0."
        )
        return replace(histogram, high_mm=np.append(histogram.high_mm[:-1], np.inf))
    return histogram


_PSEUDOCOUNT = 0.05  # added to every size class, which limits the influence of a single outlier
_MIN_SAMPLES_FOR_WEIGHTING = 4


def compute_deviance_residuals(expected: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Compute Poisson deviance residuals, which are positive where `expected` exceeds `observed`.

    A square-root transformation would bias the fitted frequency of rare, large lobsters downward.
    """
    deviance = 2 * kl_div(observed + _PSEUDOCOUNT, expected + _PSEUDOCOUNT)
    return np.sign(expected - observed) * np.sqrt(np.maximum(deviance, 0))


def compute_selectivity(relative_size: np.ndarray, scalars: dict[str, np.ndarray]) -> np.ndarray:
    """Compute selectivity (trial, sex, class): a logistic curve times an exponential trend over legal sizes.

    Args:
        relative_size: Each class's midpoint divided by the legal size, with shape (class,).
        scalars: The selectivity parameters, each with shape (trial,).
    """
    width, large_size_factor = (scalars[f"selectivity_{name}"][:, None, None] for name in ("width", "of_large"))
    midpoints = [scalars[name] for name in ("selectivity_50", "female_selectivity_50") if name in scalars]
    midpoint = np.column_stack(midpoints)[..., None]
    trend = large_size_factor ** (np.clip(relative_size - 1, 0, 0.8) / 0.4)
    return (expit(np.log(19) * (relative_size - midpoint) / width) + 1e-9) * trend


@dataclass(frozen=True, eq=False)
class SizeLikelihood:
    """The likelihood of the size samples.

    `weight` multiplies every effective sample size. Samples after `terminal_year` have zero weight.
    """

    samples: list[SizeSample]
    first_year: int
    mid_mm: np.ndarray
    legal_mm: float
    weight: float = 1.0
    terminal_year: int = 9999

    @cached_property
    def is_compared(self) -> np.ndarray:
        """A mask (sample, class) of the classes that each sample covers."""
        class_index = np.arange(len(self.mid_mm))
        rows = [
            (sample.first_class <= class_index) & (class_index < sample.first_class + len(sample.proportions))
            for sample in self.samples
        ]
        return np.reshape(rows, (-1, len(class_index))).astype(bool)

    @cached_property
    def observed(self) -> np.ndarray:
        """The observed proportions, with shape (sample, class)."""
        proportions = np.zeros(self.is_compared.shape)
        proportions[self.is_compared] = [proportion for sample in self.samples for proportion in sample.proportions]
        return proportions

    @cached_property
    def _weighted_counts(self) -> np.ndarray:
        effective_counts = [sample.effective_count * (sample.year <= self.terminal_year) for sample in self.samples]
        return self.weight * np.array(effective_counts)[:, None]

    def predict_proportions(self, numbers: np.ndarray, scalars: dict[str, np.ndarray]) -> np.ndarray:
        """Predict the proportions (trial, sample, class) from `numbers` (trial, year, area, sex, class).

        Each sample's last class is a plus group.
        """
        predicted = np.zeros((len(numbers), *self.is_compared.shape))
        if not self.samples:
            return predicted
        gear_selectivity = compute_selectivity(self.mid_mm / self.legal_mm, scalars)
        for sample_prediction, sample in zip(predicted.swapaxes(0, 1), self.samples, strict=True):
            by_sex = numbers[:, sample.year - self.first_year, list(sample.areas)].sum(axis=1)
            by_sex = by_sex * gear_selectivity
            caught = by_sex.sum(axis=1) if sample.sex is None else by_sex[:, sample.sex]
            start, end = sample.first_class, sample.first_class + len(sample.proportions)
            sample_prediction[:, start:end] = caught[:, start:end] + 1e-30
            sample_prediction[:, end - 1] += caught[:, end:].sum(axis=1)
        return predicted / predicted.sum(axis=-1, keepdims=True)

    def compute_residuals(self, proportions: np.ndarray) -> np.ndarray:
        """Compute the deviance residuals (trial, compared class) of `proportions` (trial, sample, class)."""
        if not self.samples:
            return np.empty((len(proportions), 0))
        expected = (self._weighted_counts * proportions)[:, self.is_compared]
        return compute_deviance_residuals(expected, (self._weighted_counts * self.observed)[self.is_compared])

    def compute_expected_deviance(self, proportions: np.ndarray) -> float:
        """Compute the expected deviance if `proportions` (sample, class) were true.

        An empty class contributes almost nothing, so one degree of freedom per class would mask a poor fit.
        """
        if not self.samples:
            return 0
        capped_means, possible_counts = (
            np.minimum(self._weighted_counts * proportions, 10)[self.is_compared],
            np.arange(40)[:, None],
        )
        return float(
            (
                poisson.pmf(possible_counts, capped_means)
                * compute_deviance_residuals(capped_means, possible_counts) ** 2
            ).sum()
            - len(proportions)
        )

    def apply_francis_weighting(self, proportions: np.ndarray, weight_factor: float = 1) -> SizeLikelihood:
        """Reweight the samples by the variance of their standardised mean-size residuals (Francis 2011).

        A lag-1 autocorrelation rho reduces the weight by (1 - rho) / (1 + rho). The weight is then
        multiplied by `weight_factor`, and capped at 1.
        """
        if len(self.samples) < _MIN_SAMPLES_FOR_WEIGHTING:
            return self
        mean_mm = proportions @ self.mid_mm
        variance = np.maximum(proportions @ self.mid_mm**2 - mean_mm**2, 1e-6)
        mean_residuals = (self.observed @ self.mid_mm - mean_mm) / np.sqrt(
            variance * self.weight / self._weighted_counts[:, 0]
        )
        order = sorted(
            range(len(mean_residuals)),
            key=lambda index: (self.samples[index].areas, self.samples[index].sex or 0, self.samples[index].year),
        )
        autocorrelation = np.clip(
            mean_residuals[order][1:] @ mean_residuals[order][:-1] / max(mean_residuals @ mean_residuals, 1e-12), 0, 0.8
        )
        return replace(
            self,
            weight=min(1.0, weight_factor * (1 - autocorrelation) / (1 + autocorrelation) / np.mean(mean_residuals**2)),
        )
