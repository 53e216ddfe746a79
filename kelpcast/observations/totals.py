"""Observed totals by location and year, from single values, zone tables and barrens maps.

A barrens map enters the likelihood as its mean cover in blocks of coast. Its pixels share one method and one
day's errors, so a finer map adds no information.
"""

import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array, diags_array

from habitats.errors import InputError, emit_warning, format_item_list
from habitats.grid import bin_points
from habitats.parcels import Parcels
from kelpcast.comparison.estimates import compute_prediction_interval
from kelpcast.observations.base import Observation, ObservationModel, ParcelTerms
from kelpcast.observations.footprints import Footprint
from kelpcast.scenario import schema
from kelpcast.scenario.geography import compute_named_zone_fractions
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.readers.area_tables import read_totals
from kelpcast.scenario.readers.barrens import BarrensObservations, read_barrens
from local_dynamics.parameters import G_PER_T, PLOT_M2
from spatial import state_rows
from spatial.simulation import Simulation

# Reef is weighted as barrens by its bare fraction to this power, a differentiable form of a threshold.
_BARRENS_EXPONENT = 8
ADDITIVE_MEASURES = "urchins_millions", "urchin_t", "catch_t", "cull_t"


def format_measure(measure: str, min_size_mm: float) -> str:
    return f"{measure} over {min_size_mm:g} mm" if min_size_mm else measure


@dataclass(frozen=True, eq=False)
class Total(ObservationModel):
    """One observed `measure` over the parcels of `zone`, with likelihood Normal(prediction, sd²) ^
    likelihood_weight.
    """

    name: str
    zone: np.ndarray
    year: int
    measure: str
    value: float
    sd: float
    min_size_mm: float = 0
    likelihood_weight: float = 1

    @property
    def series_key(self) -> str:
        """A key that is the same for totals that differ only in their year."""
        location = f"{self.name.rpartition(', ')[0]} (zone {zlib.crc32(self.zone.tobytes())})"
        return f"{location}: {format_measure(self.measure, self.min_size_mm)}"

    @property
    def years(self) -> np.ndarray:
        return np.array([self.year])

    @property
    def zones(self) -> tuple[np.ndarray]:
        return (self.zone,)

    @property
    def title(self) -> str:
        return f"{self.measure} at {self.name.rpartition(', ')[0]}"

    def get_legacy_ledger_values(self, year: int) -> list[float]:
        return [self.value, self.sd]

    def list_observations(self, parcels: Parcels) -> list[Observation]:
        footprint = Footprint.from_parcels(parcels, self.zone, parcels.reef_m2[self.zone])
        measure = format_measure(self.measure, self.min_size_mm)
        return [Observation(measure, self.year, footprint, [self.value, self.sd])]

    @property
    def observed_table(self) -> pd.DataFrame:
        location = self.name.rpartition(", ")[0]
        return pd.DataFrame([{"measure": self.measure, "place": location, "year": self.year, "value": self.value}])

    def sample_observed_values(self, true_values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(rng.normal(true_values, self.sd), 0)

    def transform_values(self, values: np.ndarray) -> np.ndarray:
        return values / self.sd

    def merge_parcels(self, merge_matrix: csr_array) -> Self:
        return replace(self, zone=np.unique(merge_matrix.indices[self.zone]))

    def build_parcel_weights(self, reef_m2: np.ndarray) -> csr_array:
        return csr_array((reef_m2[self.zone], self.zone, [0, len(self.zone)]), (1, len(reef_m2)))

    def compute_residuals(self, expected: np.ndarray) -> np.ndarray:
        return (expected - self.value) / self.sd * np.sqrt(self.likelihood_weight)

    def simulate_observations(self, true_values: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, value=rng.normal(true_values[0], self.sd))

    def compute_parcel_terms(self, simulation: Simulation, year: int) -> ParcelTerms:
        return compute_measure_terms(self.measure, self.min_size_mm, simulation, year)

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        reef_m2 = simulation.model.reef_m2.reshape(simulation.model.batch_size, -1)[0]
        return self.compute_parcel_terms(simulation, year).sum_over_parcels(self.build_parcel_weights(reef_m2))


def compute_measure_terms(measure: str, min_size_mm: float, simulation: Simulation, year: int) -> ParcelTerms:
    """Return each parcel's terms of `measure` in `year`, per m² of mapped reef."""
    model, stock, reefs = simulation.model, simulation.stock, simulation.reefs
    urchin, plots = model.species.urchin, stock.plots / model.reef_m2
    match measure:
        case "barrens_cover_pct":
            return ParcelTerms(100 * simulation.barrens * plots, plots)
        case "urchins_per_m2":
            return ParcelTerms(simulation.urchins_per_m2 * plots, plots)
        case "urchins_millions":
            return ParcelTerms(simulation.urchins_per_m2 * plots * PLOT_M2 / 1e6)
        case "urchins_per_m2_on_barrens":
            barrens_weight = (simulation.barrens.astype(float) + 1e-6) ** _BARRENS_EXPONENT * plots
            return ParcelTerms(simulation.urchins_per_m2 * barrens_weight, barrens_weight)
        case "urchin_t" | "urchin_kg_per_m2":
            size_selectivity = urchin.compute_fraction_between(min_size_mm, np.inf) if min_size_mm else 1
            grams = reefs.sum_urchins(size_selectivity * np.ones((1, urchin.classes)))[0] * plots
            if measure == "urchin_t":
                return ParcelTerms(grams / G_PER_T)
            return ParcelTerms(grams / 1000, PLOT_M2 * plots)
        case "catch_t" | "cull_t":
            grams = simulation.get_row(state_rows.CATCH if measure == "catch_t" else state_rows.CULLED)
            return ParcelTerms(grams * plots / G_PER_T)
        case "large_lobsters_per_ha":
            per_ha = reefs.sum_lobsters(model.species.lobster.large_per_ha[None])[0]
            return ParcelTerms(per_ha * plots, plots)
    assert measure == "legal_pct_of_unfished"
    scale = stock.unfished_scale[model.years.index(year)][simulation.rules.area]
    unfished = stock.compute_unfished_legal_biomass(year, simulation.rules) * scale
    return ParcelTerms(100 * reefs.legal_biomass * plots, unfished * plots)


Scale = Literal["plain", "log", "cover"]
_COVER_OFFSET = 0.05  # without it, a cover of exactly 0 or 100% would have zero error
COVER_SLOPE = 1 / (1 + 2 * _COVER_OFFSET) / 100  # of the cover transform per percentage point, at 50% cover


def _apply_transform(values: np.ndarray, scale: Scale, floor: float = 0) -> np.ndarray:
    """Apply the variance-stabilising transform of `scale`: identity, log, or arcsine square root for cover in %."""
    if scale == "cover":
        return np.arcsin(np.sqrt((np.clip(values / 100, 0, 1) + _COVER_OFFSET) / (1 + 2 * _COVER_OFFSET)))
    return np.log(np.maximum(values, 0) + floor) if scale == "log" else values


def _invert_transform(values: np.ndarray, scale: Scale, floor: float) -> np.ndarray:
    if scale == "cover":
        fraction = np.sin(np.clip(values, 0, np.pi / 2)) ** 2 * (1 + 2 * _COVER_OFFSET) - _COVER_OFFSET
        return 100 * np.clip(fraction, 0, 1)
    return np.maximum(np.exp(values) - floor, 0) if scale == "log" else values


@dataclass(frozen=True, eq=False)
class SpatialTotals(ObservationModel):
    """Totals at several locations and years, with a multivariate normal likelihood after the transform `scale`.

    Each year's error covariance is diag(sd²) + shared_sd² 1 1ᵀ.

    Attributes:
        rows: Columns place, year, value, x_m, y_m, and the independent error `sd` on the transformed scale.
        counted_m2: The reef that each row covers, with shape (row, parcel).
        floor: Added to values before the log transform.
        likelihood_weight: Exponent on the likelihood.
    """

    name: str
    measure: str
    rows: pd.DataFrame
    counted_m2: csr_array
    scale: Scale
    floor: float = 0
    shared_sd: float = 0
    min_size_mm: float = 0
    likelihood_weight: float = 1
    is_map: bool = False
    outlines: Mapping[str, shapely.Geometry] = field(default_factory=dict)  # of the locations that are zones

    @cached_property
    def years(self) -> np.ndarray:
        return self.rows["year"].to_numpy()

    @cached_property
    def values(self) -> np.ndarray:
        return self.rows["value"].to_numpy()

    @cached_property
    def _sd(self) -> np.ndarray:
        return self.rows["sd"].to_numpy()

    @cached_property
    def _by_year(self) -> dict[int, tuple[np.ndarray, csr_array]]:
        rows = self.rows.groupby("year").indices
        return {year: (row_indices, self.counted_m2[row_indices]) for year, row_indices in rows.items()}

    @property
    def positions_m(self) -> np.ndarray:
        return self.rows[["x_m", "y_m"]].to_numpy()

    @property
    def title(self) -> str:
        return f"{self.measure} of {self.name}"

    def get_legacy_ledger_values(self, year: int) -> list[float]:
        year_values = self.values[self.years == year]
        return [round(year_values.mean(), 1)] if self.is_map else year_values.tolist()  # blocks follow the cells

    def list_observations(self, parcels: Parcels) -> list[Observation]:
        """Return one for each row of a table, or for each year of a map."""

        def locate_rows(row_indices: np.ndarray, outline: shapely.Geometry | None = None) -> Footprint:
            area_m2 = self.counted_m2[row_indices].sum(axis=0)
            return Footprint.from_parcels(parcels, np.flatnonzero(area_m2), area_m2[area_m2 != 0], outline)

        measure = format_measure(self.measure, self.min_size_mm)
        if self.is_map:
            return [
                Observation(
                    f"mapped {measure}",
                    int(year),
                    locate_rows(row_indices),
                    [round(np.average(self.values[row_indices], weights=counted_m2.sum(axis=1)), 2)],
                    parcels.grid.cell_size_m / 2,
                )
                for year, (row_indices, counted_m2) in self._by_year.items()
            ]
        footprints = {
            location: locate_rows(row_indices[:1], self.outlines.get(location))
            for location, row_indices in self.rows.groupby("place").indices.items()
        }
        return [
            Observation(measure, int(row.year), footprints[row.place], [row.value, row.sd])
            for row in self.rows.itertuples()
        ]

    def select_observations(self, observations: Sequence[Observation], is_selected: np.ndarray) -> list[Self]:
        if self.is_map:
            return super().select_observations(observations, is_selected)
        return [self.select_rows(is_selected)] if is_selected.any() else []

    @property
    def observed_table(self) -> pd.DataFrame:
        return self.rows.assign(measure=self.measure)

    def select_years(self, years: Collection[int]) -> list[Self]:
        is_selected = np.isin(self.years, list(years))
        return [self.select_rows(is_selected)] if is_selected.any() else []

    def select_rows(self, is_selected: np.ndarray) -> Self:
        rows = self.rows[is_selected].reset_index(drop=True)
        return replace(self, rows=rows, counted_m2=self.counted_m2[np.flatnonzero(is_selected)])

    def merge_parcels(self, merge_matrix: csr_array) -> Self:
        return replace(self, counted_m2=self.counted_m2 @ merge_matrix)

    def build_parcel_weights(self, reef_m2: np.ndarray) -> csr_array:
        return self.counted_m2

    def compute_parcel_terms(self, simulation: Simulation, year: int) -> ParcelTerms:
        return compute_measure_terms(self.measure, self.min_size_mm, simulation, year)

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        return self.compute_parcel_terms(simulation, year).sum_over_parcels(self._by_year[year][1])

    def transform_values(self, values: np.ndarray) -> np.ndarray:
        return _apply_transform(values, self.scale, self.floor)

    def compute_residuals(self, expected: np.ndarray) -> np.ndarray:
        residuals = (self.transform_values(expected) - self.transform_values(self.values)) / self._sd
        # Whiten each year's covariance I + s sᵀ by its inverse square root, I - shrinkage s sᵀ.
        for row_indices, _ in self._by_year.values() if self.shared_sd else ():
            loading = self.shared_sd / self._sd[row_indices]
            shrinkage = (1 - (1 + loading @ loading) ** -0.5) / (loading @ loading)
            residuals[:, row_indices] -= shrinkage * np.outer(residuals[:, row_indices] @ loading, loading)
        return residuals * np.sqrt(self.likelihood_weight)

    def sample_observed_values(self, true_values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        year_index = np.unique(self.years, return_inverse=True)[1]
        errors = self.shared_sd * rng.standard_normal((len(true_values), year_index.max() + 1))[:, year_index]
        errors += self._sd * rng.standard_normal(true_values.shape)
        return _invert_transform(self.transform_values(true_values) + errors, self.scale, self.floor)

    def simulate_observations(self, true_values: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, rows=self.rows.assign(value=self.sample_observed_values(true_values[None], rng)[0]))

    def tabulate_fit(self, expected: np.ndarray) -> pd.DataFrame:
        """Tabulate each observation, its SD in its original unit, and the mean and 90% interval of `expected`."""
        offsets = np.outer([-1, 1], np.hypot(self._sd, self.shared_sd))
        lower_sd_bound, upper_sd_bound = _invert_transform(
            self.transform_values(self.values) + offsets, self.scale, self.floor
        )
        low, high = compute_prediction_interval(expected)
        names = self.rows["place"] + ", " + self.rows["year"].astype(str)
        columns = {"total": names, "measure": self.measure, "observed": self.values}
        columns |= {"sd": np.maximum(upper_sd_bound - self.values, self.values - lower_sd_bound)}
        return pd.DataFrame(columns | {"mean": expected.mean(axis=0), "p05": low, "p95": high})


_DEFAULT_CV, _DEFAULT_COVER_SD = 0.3, 10.0  # assumed
_FLOOR_FRACTION = 0.05  # of the table's median, added before logs are taken so that 0 is a valid observation


def _add_centroids(rows: pd.DataFrame, counted_m2: csr_array, parcels: Parcels) -> pd.DataFrame:
    x_m, y_m = (counted_m2 @ parcels.xy_m).T / counted_m2.sum(axis=1)
    return rows.assign(x_m=x_m, y_m=y_m).reset_index(drop=True)


def read_zone_totals(key: str, entry: schema.Total, study: PreparedScenario) -> Iterator[SpatialTotals]:
    """Yield the table of `entry` as one observation model for each measure and error transform."""
    geography, years, file = study.geography, study.model.years, entry.table.path.name
    table = read_totals(entry, [*dict.fromkeys([*geography.get_named_zones(key), *geography.areas.names])])
    if years_outside_run := sorted(set(table["year"].tolist()) - set(years)):
        raise InputError(
            f"{file} has the year {format_item_list(years_outside_run)}, outside the run, {years[0]} to {years[-1]}. "
            "Change [time], or choose its rows with where."
        )
    names = list(dict.fromkeys(table["zone"]))
    zone_m2 = compute_named_zone_fractions(names, key, geography) @ diags_array(geography.parcels.reef_m2)
    if empty_zones := [name for name, area_m2 in zip(names, zone_m2.sum(axis=1), strict=True) if area_m2 == 0]:
        if len(empty_zones) == len(names):
            raise InputError(f"{file}: no zone of it has any overlap with the reef. Check them.")
        emit_warning(f"{file}: zone {format_item_list(empty_zones)} holds no reef, and is left out.")
    table = table[~table["zone"].isin(empty_zones)].rename(columns={"zone": "place"})
    lacks_error, is_cover = (table["sd"].isna() & table["cv"].isna(), table["measure"] == "barrens_cover_pct")
    if lacks_error.any():
        assumed = f"an sd of {_DEFAULT_COVER_SD:g} points" if is_cover.all() else f"a cv of {_DEFAULT_CV}"
        emit_warning(f"{file} lacks errors, so {assumed} is assumed. Give sd or cv, as a column or a key.")
    scales = np.select([table["sd"].notna(), lacks_error & is_cover], ["plain", "cover"], "log")
    scale: Scale
    for (measure, scale), rows in table.groupby(["measure", scales], sort=False):
        sd = {
            "plain": rows["sd"],
            "cover": _DEFAULT_COVER_SD * COVER_SLOPE,
            "log": np.sqrt(np.log1p(rows["cv"].fillna(_DEFAULT_CV) ** 2)),
        }[scale]
        counted_m2 = csr_array(zone_m2[[names.index(name) for name in rows["place"]]])
        positive_values = rows["value"][rows["value"] > 0]
        yield SpatialTotals(
            entry.name or entry.table.path.stem,
            measure,
            _add_centroids(rows.assign(sd=sd), counted_m2, geography.parcels),
            counted_m2,
            scale,
            _FLOOR_FRACTION * (positive_values.median() if len(positive_values) else 0.1),
            min_size_mm=entry.min_size_mm or 0,
            outlines=geography.get_named_zones(key),
        )


def combine_totals(totals: list[Total], parcels: Parcels) -> SpatialTotals:
    """Combine single totals of one measure into a table with the same likelihood."""
    rows = pd.DataFrame(
        {"place": total.name.rpartition(", ")[0], "year": total.year, "value": total.value}
        | {"sd": total.sd / np.sqrt(total.likelihood_weight)}
        for total in totals
    )
    counted_m2 = csr_array([np.bincount(total.zone, parcels.reef_m2[total.zone], len(parcels)) for total in totals])
    rows, first = _add_centroids(rows, counted_m2, parcels), totals[0]
    return SpatialTotals("totals", first.measure, rows, counted_m2, "plain", min_size_mm=first.min_size_mm)


_MAX_BLOCKS = 120
# Assumed: the shared error over the block error, and a cover sample's variance over a presence/absence sample's.
_SHARED_SD_RATIO, _COVER_VARIANCE = 0.5, 0.5
_MIN_MAPPED_FRACTION = 0.25  # of a block's reef; below this its error variance is inflated


def read_barrens_maps(section: schema.SeenBarrens, study: PreparedScenario) -> Iterator[SpatialTotals]:
    """Yield the barrens map of each year in `section`, averaged in blocks."""
    parcels, years, file = study.geography.parcels, study.model.years, section.file.name
    side_m = float(np.min(study.model.settings["correlation_length_m"]))
    side_m = min(side_m, max(float(np.ptp(parcels.xy_m, axis=0).max()) / 4, 1))
    for year, mapped in read_barrens(section, parcels).items():
        if year is None:
            raise InputError(f"{file} does not say when it was surveyed. Set year.")
        if year not in years:
            raise InputError(
                f"{file} is of {year}, which is outside the run, {years[0]} to {years[-1]}. Change year, or [time]."
            )
        rows, counted_m2 = _average_in_blocks(mapped, parcels, side_m, section.sd * COVER_SLOPE)
        name = section.name or section.file.stem
        rows = rows.assign(year=year, place=[f"{name}, block {index + 1}" for index in rows.index])
        shared_sd = _SHARED_SD_RATIO * section.sd * COVER_SLOPE
        yield SpatialTotals(name, "barrens_cover_pct", rows, counted_m2, "cover", 0, shared_sd, is_map=True)


def _average_in_blocks(
    mapped: BarrensObservations, parcels: Parcels, side_m: float, sd: float
) -> tuple[pd.DataFrame, csr_array]:
    """Return each block's mean cover, centroid and error SD, and its mapped reef with shape (block, parcel)."""
    xy_m, mapped_m2 = parcels.xy_m[mapped.parcel], mapped.parcel_fraction * parcels.reef_m2[mapped.parcel]
    binning_xy_m = xy_m.copy()
    # Reef that shares one estimate goes in one block, however large it is.
    shares_estimate = mapped.estimate_index >= 0
    centroids_m = pd.DataFrame(xy_m[shares_estimate]).groupby(mapped.estimate_index[shares_estimate]).transform("mean")
    binning_xy_m[shares_estimate] = centroids_m.to_numpy()
    occupied_bins, block = bin_points(binning_xy_m, side_m)[:2]
    while len(occupied_bins) > _MAX_BLOCKS:
        side_m *= 2**0.5
        occupied_bins, block = bin_points(binning_xy_m, side_m)[:2]
    block_m2 = np.bincount(block, mapped_m2)
    rows = pd.DataFrame(
        {
            name: np.bincount(block, mapped_m2 * values) / block_m2
            for name, values in {"value": 100 * mapped.cover, "x_m": xy_m[:, 0], "y_m": xy_m[:, 1]}.items()
        }
    )
    counted_m2 = csr_array((mapped_m2, (block, mapped.parcel)), (len(rows), len(parcels)))
    if mapped.sample_points is None:
        mapped_fraction = block_m2 / ((counted_m2 > 0) @ parcels.reef_m2)
        return rows.assign(sd=sd * np.sqrt(np.maximum(_MIN_MAPPED_FRACTION / mapped_fraction, 1))), counted_m2
    sample_m2 = pd.Series(mapped_m2).groupby([block, mapped.estimate_index]).sum()
    effective_sample_size = block_m2**2 / (sample_m2**2).groupby(level=0).sum().to_numpy()
    is_presence = np.isin(mapped.cover, (0, 1)).mean() > 0.9
    sampling_variance = (1 if is_presence else _COVER_VARIANCE) * (50 * COVER_SLOPE) ** 2 / effective_sample_size
    return rows.assign(sd=np.sqrt(sd**2 + sampling_variance)), counted_m2
