"""A replicate's random streams and parameter draws, with fitted values substituted where a fit has them.

Each process has a separate stream, so changing one rule or parameter leaves every other draw unchanged. Options are
therefore compared under common random numbers.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from local_dynamics.monte_carlo import create_process_rng
from local_dynamics.parameters import Range
from spatial.model import SpatialModel
from spatial.parameters import get_spatial_parameter_table
from spatial.random_fields import PATCHINESS_LENGTH_FACTORS, GeocentricPoints, sample_gaussian_field
from spatial.recruitment import RISE_FRACTION_STREAM, ExternalSupply, compute_distance_along_bearing_km

ParameterValues = dict[str, np.ndarray]
# By process: calendar years, and the fitted standard normal innovations with those years as the last axis.
AnnualInnovations = Mapping[str, tuple[np.ndarray, np.ndarray]]

HINDCAST_STREAM_KEY, HISTORY_UNTIL_KEY, HISTORY_SEED = "history", "history_until", 0
LAST_SURVEY_YEAR_KEY = "last_survey_year"
RECENT_YEAR_KEY = "recent_year"  # the year in which survey_recent applies, if surveys have been added since
FIELD_REPLICATE_KEY = "reefs"  # the replicate index of the random streams for a fitted draw's spatial fields
_YEAR_NAME = re.compile(r"(urchin|warm|lobster|index)_year_(\d{1,4})( in .+)?")


def format_innovation_name(process: str, year: int) -> str:
    """Return the name of the fitted standard normal innovation of `process` in `year`."""
    prefix, _, area_name = process.partition(" in ")
    return f"{prefix.removesuffix(' years')}_year_{year}" + (f" in {area_name}" if area_name else "")


def parse_innovation_name(name: str) -> tuple[str, int] | None:
    """Invert `format_innovation_name`, or return None if `name` is not an innovation's name."""
    if not (match := _YEAR_NAME.fullmatch(name)):
        return None
    return match[1] + ("" if match[1] == "index" else " years") + (match[3] or ""), int(match[2])


def format_quantile_name(parameter: str) -> str:
    """Return the name of the fitted quantile, from 0 to 1, of `parameter` within its uniform range."""
    return f"quantile of {parameter}"


def format_field_name(parameter: str) -> str:
    """Return the name of the fitted values of the field of `parameter` at its knots."""
    return f"field of {parameter}"


@lru_cache(32)
def _group_annual_columns(names: tuple[str, ...]) -> dict[str, dict[int, str]]:
    columns: dict[str, dict[int, str]] = {}
    for name in names:
        if parsed := parse_innovation_name(name):
            columns.setdefault(parsed[0], {})[parsed[1]] = name
    return columns


@dataclass(frozen=True)
class RandomStreams:
    """The random streams of one replicate, keyed by process name.

    Attributes:
        history_streams: The streams of a fitted history, if the draw names one. They supply the uniform parameter
            draws, and the annual innovations up to `history_last_year`.
        fitted_innovations: Innovations from a calibration, which replace the random ones in their years.
    """

    seed: int
    replicate: int
    history_streams: RandomStreams | None = None
    history_last_year: int = 0
    fitted_innovations: AnnualInnovations = field(default_factory=dict, compare=False)

    def create_rng(self, process: str) -> np.random.Generator:
        """Create a generator at the start of the stream for `process`."""
        return create_process_rng(self.seed, process, self.replicate)

    def draw_annual_normals(self, process: str, years: range) -> np.ndarray:
        """Return standard normal innovations, with `years` as the last axis.

        They are indexed by calendar year, so that runs over different periods agree in the years that they share.
        """
        normals = self.create_rng(process).standard_normal(years.stop)
        if self.history_streams:
            history_years = range(min(self.history_last_year + 1, years.stop))
            normals[: history_years.stop] = self.history_streams.draw_annual_normals(process, history_years)
        normals = normals[years.start :]
        if process in self.fitted_innovations:
            fitted_years, fitted_normals = self.fitted_innovations[process]
            is_in_range = (years.start <= fitted_years) & (fitted_years < years.stop)
            normals = np.tile(normals, (*fitted_normals.shape[:-1], 1))
            normals[..., fitted_years[is_in_range] - years.start] = fitted_normals[..., is_in_range]
        return normals

    def select_lobster_streams(self, model: SpatialModel) -> RandomStreams:
        """Return the streams for lobster recruitment. An assigned stock keeps those with which it was ranked."""
        return self if model.stock_indices is None else RandomStreams(self.seed, model.get_stock_index(self.replicate))

    def condition_on_fit(self, model: SpatialModel) -> RandomStreams:
        """Return these streams with the fitted innovations and history of the replicate's draw."""
        draw = model.get_draw(self.replicate)
        innovations = {
            process: (np.array([*names]), np.array([draw[name] for name in names.values()]))
            for process, names in _group_annual_columns(tuple(draw)).items()
        }
        if HINDCAST_STREAM_KEY not in draw:
            return replace(self, fitted_innovations=innovations)
        history_streams, history_last_year = (
            RandomStreams(HISTORY_SEED, int(draw[HINDCAST_STREAM_KEY])),
            int(draw.get(HISTORY_UNTIL_KEY, 0)),
        )
        return replace(
            self, history_streams=history_streams, history_last_year=history_last_year, fitted_innovations=innovations
        )


def draw_scalar_values(model: SpatialModel, streams: RandomStreams) -> tuple[ParameterValues, dict[str, Range]]:
    """Return the values of the parameters that need no random field, and the ranges of those that do."""
    parameters, draw = get_spatial_parameter_table(model.holling), model.get_draw(streams.replicate)
    values: ParameterValues = {}
    field_ranges = {}
    for name, setting in {**model.settings, **draw}.items():
        if not isinstance(setting, tuple):
            values[name] = np.asarray(setting, float)
        elif name in parameters and parameters[name].per_reef:
            field_ranges[name] = setting
        elif (quantile := draw.get(format_quantile_name(name))) is not None:
            values[name] = np.asarray(setting[0] + (setting[1] - setting[0]) * quantile)
        else:
            values[name] = np.asarray((streams.history_streams or streams).create_rng(name).uniform(*setting))
    if model.mainland.max_extra_rise_years:
        random_quantile = streams.create_rng(RISE_FRACTION_STREAM).random()
        values[RISE_FRACTION_STREAM] = np.asarray(draw.get(format_quantile_name(RISE_FRACTION_STREAM), random_quantile))
    return values, field_ranges


def get_correlation_length_m(parameter: str, values: Mapping[str, np.ndarray]) -> float:
    """Return the correlation length of the random field of `parameter`."""
    return float(values["correlation_length_m"]) * PATCHINESS_LENGTH_FACTORS.get(parameter, 1)


def sample_parameter_values(model: SpatialModel, streams: RandomStreams) -> ParameterValues:
    """Draw a replicate's parameters. A range gives one uniform draw, or a random field if it varies by reef."""
    values, ranges = draw_scalar_values(model, streams)
    points = GeocentricPoints.from_lon_lat(model.longitude, model.latitude)
    field_streams = (
        RandomStreams(HISTORY_SEED, int(values[FIELD_REPLICATE_KEY])) if FIELD_REPLICATE_KEY in values else streams
    )

    def get_field(name: str) -> np.ndarray:
        rng, correlation_length_m = field_streams.create_rng(name), get_correlation_length_m(name, values)
        if (fitted := values.get(format_field_name(name))) is None:
            return sample_gaussian_field(rng, correlation_length_m, points)[0]
        return model.anchors[name].sample_conditional_field(fitted, rng, points, correlation_length_m)

    return apply_random_fields(model, values, ranges, get_field)


def apply_random_fields(
    model: SpatialModel,
    scalar_values: ParameterValues,
    ranges: Mapping[str, Range],
    get_field: Callable[[str], np.ndarray],
) -> ParameterValues:
    """Return `scalar_values` with the spatially varying values added. Parcels are the last axis.

    `get_field` returns the standard normal field for a parameter name.
    """
    values = scalar_values | {name: low + (high - low) * ndtr(get_field(name)) for name, (low, high) in ranges.items()}
    # Fits from earlier releases store a shift and a residual spread near surveys, instead of a fitted field.
    log_factor, residual_spread = values.get("survey_shift", 0), values.get("survey_spread", 1)
    for name in (name for name in PATCHINESS_LENGTH_FACTORS if values[name].any()):
        log_sd = values[name] * residual_spread
        log_factor = log_factor + log_sd * get_field(name) - log_sd**2 / 2
    if "covariate" in values:
        effect = values["covariate_effect"]
        log_factor = log_factor + effect * values["covariate"] - effect**2 / 2
    urchin_factor, lobster_factor = model.species.urchin.recruit_factor, model.species.lobster.recruit_factor
    values["urchin_recruitment"] = values["urchin_recruitment"] * np.exp(log_factor) * urchin_factor
    values["lobster_recruitment"] = values["lobster_recruitment"] * lobster_factor
    return _apply_lobster_gradient(model, values)


def _apply_lobster_gradient(model: SpatialModel, values: ParameterValues) -> ParameterValues:
    if not values["lobster_gradient"].any():
        return values
    bearing_deg = float(values["lobster_gradient_bearing_deg"])
    origin = ExternalSupply(model.latitude[0], 0, 0, model.longitude[0], bearing_deg)
    log_factor = (
        values["lobster_gradient"] * compute_distance_along_bearing_km(origin, model.longitude, model.latitude) / 100
    )
    factor = np.exp(log_factor - log_factor.max(axis=-1, keepdims=True))
    factor /= np.average(factor, axis=-1, weights=model.reef_m2, keepdims=True)
    return values | {"lobster_recruitment": values["lobster_recruitment"] * factor}


def compute_central_values(model: SpatialModel) -> ParameterValues:
    """Return the midpoint of every range and the median of every fit, for validation before any draw."""
    values = {
        name: np.asarray(np.mean(setting) if isinstance(setting, tuple) else setting, float)
        for name, setting in model.reduce_to_median().settings.items()
    }
    return _apply_lobster_gradient(model, values)
