"""The whitened (non-centred) parameter space of a calibration, and a reparameterisation of larval supply.

Every random input up to the last observation is a transform of independent standard normals. That is more than
[calibration.fit] lists: whether a reef has tipped depends as much on TRITON's other parameters, the sequence of
warm years and the reef's random fields, so all are fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from local_dynamics.parameters import Range
from management_areas.rule_types import Tac
from spatial import recruitment
from spatial.model import SpatialModel
from spatial.parameters import get_spatial_parameter_table
from spatial.random_fields import PATCHINESS_LENGTH_FACTORS, FieldKnots, GeocentricPoints
from spatial.random_streams import (
    AnnualInnovations,
    ParameterValues,
    apply_random_fields,
    format_field_name,
    format_innovation_name,
    format_quantile_name,
    get_correlation_length_m,
)

_TEMPERATURE_QUANTILE_COUNT = 9  # quantiles that represent the coast's range of temperature


def is_log_uniform(prior: Range) -> bool:
    """Return whether `prior` is positive and spans a factor of 10 or more."""
    return 0 < 10 * prior[0] <= prior[1]


def compute_prior_values(priors: dict[str, Range], quantiles: np.ndarray) -> dict[str, np.ndarray]:
    """Apply each prior's inverse CDF, uniform or log-uniform, to its row of `quantiles`."""
    return {
        name: low * (high / low) ** quantile if is_log_uniform((low, high)) else low + (high - low) * quantile
        for (name, (low, high)), quantile in zip(priors.items(), quantiles, strict=True)
    }


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Maps whitened points, with shape (point, parameter), to model inputs.

    A point has one standard normal for each of `priors` and `ranges`, then for each year of each process in
    `innovation_years`, then for each knot of each random field. `residual_variance_fraction` is the fraction of a
    field's variance that its knots may leave unexplained.
    """

    model: SpatialModel
    priors: dict[str, Range]
    last_year: int
    residual_variance_fraction: float

    @cached_property
    def _unlisted_ranges(self) -> tuple[dict[str, Range], dict[str, Range]]:
        """The ranges that are not in `priors`: the coastwide ones, and those that vary by reef."""
        declared = get_spatial_parameter_table(self.model.holling)
        ranges: tuple[dict[str, Range], dict[str, Range]] = {}, {}
        for name, setting in self.model.settings.items():
            if isinstance(setting, tuple) and name not in self.priors:
                is_per_reef = name in declared and declared[name].per_reef
                ranges[1 if is_per_reef else 0][name] = setting
        if self.model.mainland.max_extra_rise_years and self.last_year > self.model.mainland.rises_until:
            ranges[0][recruitment.RISE_FRACTION_STREAM] = 0, 1
        return ranges

    @property
    def ranges(self) -> dict[str, Range]:
        return self._unlisted_ranges[0]

    @cached_property
    def innovation_years(self) -> dict[str, np.ndarray]:
        """The years in which each annual random process has an innovation to fit."""
        years_by_process = {name: np.array(sorted(years), int) for name, years in self._iter_innovation_years()}
        return {name: years for name, years in years_by_process.items() if len(years)}

    def _iter_innovation_years(self) -> Iterator[tuple[str, list[int]]]:
        model, years = self.model, range(self.model.years[0], self.last_year + 1)
        yield recruitment.URCHIN_RECRUITMENT_STREAM, list(years)
        measured = model.temperature.measured_c if model.temperature else {}
        lag = model.species.urchin.years_to_recruit
        yield recruitment.TEMPERATURE_STREAM, [year for year in years if year - lag not in measured]
        recorded_years = model.lobsters.estimated_years if model.lobsters else ()
        last_complete_year = model.lobsters.last_fully_estimated_year if model.lobsters else 0
        if not model.lobsters or (model.lobsters.varies and model.stock_indices is None):
            unrecorded_years = [year for year in years if year not in recorded_years or year > last_complete_year]
            for area_suffix in "", *(f" in {name}" for name in model.rules.area_names):
                yield recruitment.LOBSTER_RECRUITMENT_STREAM + area_suffix, unrecorded_years
        years_by_index: dict[str, list[int]] = {}
        for year in years if any(tac.harvest_rule for tac in model.rules.select_by_type(Tac)) else ():
            for tac in (candidate for candidate in model.rules.get_tacs(year) if candidate.harvest_rule):
                years_by_index.setdefault(f"index in {model.rules.format_group_name(tac.areas)}", []).append(year)
        yield from years_by_index.items()

    @cached_property
    def knots(self) -> dict[str, FieldKnots]:
        """The knots of each random field."""
        model, spans = self.model, {**self.model.settings, **self.priors}
        names = [*self._unlisted_ranges[1], *(name for name in PATCHINESS_LENGTH_FACTORS if np.max(spans[name]) > 0)]
        select_knots = lru_cache(
            lambda correlation_length_m: FieldKnots.select_from_points(
                model.longitude, model.latitude, correlation_length_m, self.residual_variance_fraction
            )
        )
        return {name: select_knots(self.get_min_length_m(name)) for name in names}

    def get_min_length_m(self, field: str) -> float:
        """Return the lower bound of the correlation length of `field`."""
        span = {**self.model.settings, **self.priors}["correlation_length_m"]
        return get_correlation_length_m(field, {"correlation_length_m": np.min(span)})

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The columns of a point that belong to each parameter, annual process and field."""
        counts = dict.fromkeys([*self.priors, *self.ranges], 1)
        counts |= {process: len(years) for process, years in self.innovation_years.items()}
        counts |= {format_field_name(name): len(anchors) for name, anchors in self.knots.items()}
        ends = np.cumsum(list(counts.values()))
        return {name: slice(end - size, end) for (name, size), end in zip(counts.items(), ends, strict=True)}

    @property
    def parameter_count(self) -> int:
        return int([*self.slices.values()][-1].stop)

    def to_prior_quantiles(self, points: np.ndarray) -> np.ndarray:
        """Return the quantile of each of `priors`, with shape (point, prior)."""
        return ndtr(points[:, : len(self.priors)])

    def compute_scalar_parameters(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the value at each point of each parameter in `priors` and `ranges`."""
        values = compute_prior_values(self.priors, self.to_prior_quantiles(points).T)
        for name, (low, high) in self.ranges.items():
            values[name] = low + (high - low) * ndtr(points[:, self.slices[name].start])
        return values

    @cached_property
    def _factor_cache(self) -> dict[tuple[FieldKnots, float], tuple[np.ndarray, np.ndarray]]:
        return {}

    def _get_covariance_factors(self, name: str, shared: ParameterValues) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that map the normals of field `name` to its values at the knots and at the parcels."""
        key, cache = (self.knots[name], get_correlation_length_m(name, shared)), self._factor_cache
        factors = cache.get(key)
        if factors is None:
            positions = GeocentricPoints.from_lon_lat(self.model.longitude, self.model.latitude)
            knot_factor, parcel_factor = key[0].compute_covariance_roots(positions, key[1])
            if len(cache) > len(PATCHINESS_LENGTH_FACTORS):  # the length itself is being fitted
                cache.clear()
            factors = cache[key] = knot_factor, parcel_factor.T.astype(np.float32)
        return factors

    def get_field_basis(self, name: str) -> np.ndarray:
        """Return the (normal, parcel) basis of field `name`, at the median correlation length."""
        return self._get_covariance_factors(name, self.compute_shared_values(np.zeros((1, self.parameter_count))))[1]

    def compute_shared_values(self, points: np.ndarray) -> ParameterValues:
        """Return the settings and fitted scalars. Each fitted one has shape (point, 1), or () for a single point."""
        settings = self.model.settings.items()
        values = {name: np.asarray(value, float) for name, value in settings if not isinstance(value, tuple)}
        values[recruitment.RISE_FRACTION_STREAM] = np.asarray(0.5)  # unless it is fitted, it comes too late to act
        shape = (-1, 1) if len(points) > 1 else ()
        return values | {name: value.reshape(shape) for name, value in self.compute_scalar_parameters(points).items()}

    def compute_model_inputs(self, points: np.ndarray) -> tuple[ParameterValues, AnnualInnovations]:
        """Return parameter values that broadcast to (point, parcel), and the annual innovations."""
        shared = self.compute_shared_values(points)

        def compute_field(name: str) -> np.ndarray:
            normals = points[:, self.slices[format_field_name(name)]].astype(np.float32)
            return (normals @ self._get_covariance_factors(name, shared)[1]).astype(float)

        annual_innovations = {
            name: (years, points[:, self.slices[name]]) for name, years in self.innovation_years.items()
        }
        return apply_random_fields(self.model, shared, self._unlisted_ranges[1], compute_field), annual_innovations

    def to_draws(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Convert `points` to the columns of a fitted model's draws."""
        draws = compute_prior_values(self.priors, self.to_prior_quantiles(points).T)
        draws |= {format_quantile_name(name): ndtr(points[:, self.slices[name].start]) for name in self.ranges}
        for process, years in self.innovation_years.items():
            normals = points[:, self.slices[process]].T
            draws |= {
                format_innovation_name(process, year): year_normals
                for year, year_normals in zip(years, normals, strict=True)
            }
        decimals = 2 if self.residual_variance_fraction > 0.01 else 3  # these dominate the file size for a long coast
        for name in self.knots:
            normals = points[:, self.slices[format_field_name(name)]]
            factors = (
                self._get_covariance_factors(name, self.compute_shared_values(point[None]))[0] for point in points
            )
            knot_values = [factor @ point_normals for factor, point_normals in zip(factors, normals, strict=True)]
            draws[format_field_name(name)] = np.round(knot_values, decimals)
        return draws

    @cached_property
    def _temperature_offsets_c(self) -> np.ndarray:
        temperature, model = self.model.temperature, self.model
        offsets_c = temperature.compute_offset_c(model.longitude, model.latitude) if temperature else 0
        return np.quantile(offsets_c, (np.arange(_TEMPERATURE_QUANTILE_COUNT) + 0.5) / _TEMPERATURE_QUANTILE_COUNT)

    def compute_warm_fractions(self, normals: np.ndarray) -> np.ndarray:
        """Return the approximate fraction of the coast that receives larvae, given the warm years' `normals`."""
        model, urchin = self.model, self.model.species.urchin
        years = self.innovation_years.get(recruitment.TEMPERATURE_STREAM, np.empty(0, int))
        at_station_c = recruitment.compute_thermal_margin_c(years, urchin, model.temperature, normals)
        return (at_station_c[..., None] + recruitment.get_thermal_sign(urchin) * self._temperature_offsets_c > 0).mean(
            -1
        )


SUPPLIES = "mainland_supply", "local_supply"
# Local supply on an invaded coast, as a fraction of its maximum. It affects only sampling efficiency.
TYPICAL_SPAWNING_FRACTION = 0.16


class SupplyReparameterisation(NamedTuple):
    """Expresses the two larval supplies as their standardised log sum and log ratio.

    Observations constrain the sum far better than the ratio. In the logs of the two supplies the posterior is a
    narrow, bent ridge, which this transform straightens. Its Jacobian is constant, so log-uniform priors stay
    flat.

    Attributes:
        columns: The supplies' indices in a point.
        log_bounds: The log of each supply's prior bounds, with shape (2, 2).
    """

    columns: list[int]
    log_bounds: np.ndarray

    @classmethod
    def from_priors(cls, priors: dict[str, Range]) -> Self | None:
        """Return the reparameterisation, or None unless both supplies have log-uniform priors."""
        if not all(name in priors and is_log_uniform(priors[name]) for name in SUPPLIES):
            return None
        log_bounds = np.log(np.array([priors[name] for name in SUPPLIES]) * [[1], [TYPICAL_SPAWNING_FRACTION]])
        return cls([[*priors].index(name) for name in SUPPLIES], log_bounds)

    @property
    def _means_and_sds(self) -> tuple[np.ndarray, np.ndarray]:
        """The approximate prior means and SDs of the log sum and the log ratio."""
        means, sds = self.log_bounds.mean(axis=1), np.ptp(self.log_bounds, axis=1) / 12**0.5
        return np.r_[means.max(), np.diff(means)], np.r_[sds.mean(), np.hypot(*sds)]

    def to_sum_and_ratio(self, normals: np.ndarray) -> np.ndarray:
        """Transform the supplies' `normals`, with shape (point, 2)."""
        mainland, local = (self.log_bounds[:, 0] + np.ptp(self.log_bounds, axis=1) * ndtr(normals)).T
        means, sds = self._means_and_sds
        return (np.column_stack([np.logaddexp(mainland, local), local - mainland]) - means) / sds

    def to_normals(self, sum_and_ratio: np.ndarray) -> np.ndarray:
        """Invert `to_sum_and_ratio`. The result is NaN outside the prior's support."""
        means, sds = self._means_and_sds
        log_sum, log_ratio = (means + sds * sum_and_ratio).T
        logs = log_sum[:, None] - np.logaddexp(0, np.outer(log_ratio, [1, -1]))
        return ndtri((logs - self.log_bounds[:, 0]) / np.ptp(self.log_bounds, axis=1))
