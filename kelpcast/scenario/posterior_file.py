"""A calibration's stored posterior sample, site effects and convergence diagnostics."""

import csv
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from habitats.errors import InputError, format_item_list, suggest_choice
from habitats.io.file_access import get_or_create_cached
from habitats.io.raster import open_raster
from habitats.io.text import normalise_label, read_text
from habitats.io.vector import MapFile
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import Table, TableFile, is_blank
from kelpcast.scenario import digest, schema
from kelpcast.scenario.geography import Geography
from kelpcast.scenario.migrations import FORMAT_1_FIT_UNTIL
from local_dynamics.parameters import Range
from spatial.model import LOBSTER_DRAW, SpatialModel
from spatial.random_fields import FieldKnots
from spatial.random_streams import (
    FIELD_REPLICATE_KEY,
    HINDCAST_STREAM_KEY,
    HISTORY_UNTIL_KEY,
    LAST_SURVEY_YEAR_KEY,
    RECENT_YEAR_KEY,
    format_field_name,
    format_quantile_name,
    parse_innovation_name,
)
from spatial.recruitment import RISE_FRACTION_STREAM

MAX_R_HAT = 1.05
MIN_EFFECTIVE_DRAWS = 100
MIN_FIT_P_VALUE = 0.01
OUTDATED_MESSAGE = "The fit is out of date: later data were too surprising for it. Refit it in full."


@dataclass(frozen=True)
class FitDiagnostics:
    """The convergence and goodness-of-fit diagnostics of a fit. The field names are columns of its file.

    Attributes:
        r_hat: The largest potential scale reduction factor among the monitored quantities.
        effective_draws: The smallest effective sample size among them.
        evidence_share: The inverse temperature that had been reached when the simulation budget ran out.
        misfit_p: The probability of so poor a fit if the model, the priors and the errors are all correct.
        is_draft: Whether the fit is a low-fidelity run.
        is_hopeless: Whether every chain stalled far from the observations.
        is_outdated: Whether an update failed to assimilate later data, because of prior-data conflict.
    """

    r_hat: float
    effective_draws: float
    evidence_share: float = 1
    misfit_p: float = 1
    is_draft: bool = False
    is_hopeless: bool = False
    is_outdated: bool = False

    @classmethod
    def from_columns(cls, columns: Mapping[str, np.ndarray]) -> FitDiagnostics | None:
        """Parse the diagnostics in a fit's `columns`. Return None for a stored fit that has none."""
        if not {"r_hat", "effective_draws"} <= columns.keys():
            return cls(0, 0, is_outdated=True) if any(columns.get("is_outdated", ())) else None
        stored_fields = [field for field in fields(cls) if field.name in columns]
        return cls(**{field.name: cast(type, field.type)(columns[field.name][0]) for field in stored_fields})

    @property
    def columns(self) -> dict[str, float]:
        return {name: float(value) for name, value in asdict(self).items()}

    @property
    def has_converged(self) -> bool:
        has_mixed = self.r_hat <= MAX_R_HAT and self.effective_draws >= MIN_EFFECTIVE_DRAWS
        return has_mixed and self.evidence_share == 1

    @property
    def is_good(self) -> bool:
        return (
            self.has_converged
            and self.misfit_p >= MIN_FIT_P_VALUE
            and not (self.is_draft or self.is_hopeless or self.is_outdated)
        )

    @property
    def needs_only_more_runs(self) -> bool:
        is_flagged = self.is_draft or self.is_hopeless or self.is_outdated
        return self.evidence_share == 1 and not (self.has_converged or is_flagged)

    @property
    def summary(self) -> dict[str, object]:
        return {"verdict": self.description, "converged": self.has_converged} | asdict(self)

    @property
    def description(self) -> str:
        statistics = f"R-hat {self.r_hat:.2f}, {self.effective_draws:,.0f} effective draws"
        if self.is_outdated:
            return OUTDATED_MESSAGE
        if self.is_draft:
            return f"The fit is a draft ({statistics}). Make it in full before acting on it."
        if self.is_hopeless:
            return (
                "No values fit all the observations together: a long search left every chain far "
                f"from them ({statistics}). Check the observations, their errors and the priors."
            )
        if not self.has_converged:
            reason = (
                f"{statistics}; it needs at most {MAX_R_HAT} and at least {MIN_EFFECTIVE_DRAWS}"
                if self.evidence_share == 1
                else "its runs were spent before it had taken in all the evidence"
            )
            return (
                f"The fit did not converge ({reason}). Do not act on its intervals or chances. Fit "
                "again with a higher most_runs."
            )
        if self.misfit_p < MIN_FIT_P_VALUE:
            return (
                f"No values fit all the observations together (p = {self.misfit_p:.1g}), though "
                f"the fit converged ({statistics}). The draws are a compromise, and their intervals "
                "are too narrow."
            )
        return f"The fit converged ({statistics}), and agrees with the observations."


DIAGNOSTIC_COLUMNS = {field.name: (0, 1e12) for field in fields(FitDiagnostics)}  # the valid range of each column


HYPOTHESIS_COLUMN = "hypothesis"
FIT_FILE_NAMES = {
    "draws": "fitted_draws.csv",
    "field": "fitted_field.tif",
    "sites": "fitted_sites.csv",
    "more_sites": "fitted_more_sites.csv",
    "weights": "fitted_weights.csv",
}
FIELD_BANDS = {"survey_shift": (0.0, (-30, 30)), "survey_spread": (1.0, (0, 1))}  # value off the map, limits
RECENT_BAND = {"survey_recent": (0.0, (-30, 30))}
LOCAL_EVIDENCE = "local_evidence"
_EVIDENCE_BAND = {LOCAL_EVIDENCE: (0.0, (0, 1))}
SITE_COLUMNS = {
    "longitude": (-180, 360),
    "latitude": (-90, 90),
    "lasting": (-50, 10),
    "recent": (-30, 30),
    "lasting_sd": (0, 30),
    "recent_sd": (0, 30),
    "correlation": (-1, 1),
}
SURVEY_ERROR_COLUMNS = "survey_share", "site_sd", "visit_sd", "drift_sd", "drift_years", LAST_SURVEY_YEAR_KEY
_NON_PARAMETER_COLUMNS = {
    "survey_share": (0, 10),
    "site_sd": (0, 10),
    "visit_sd": (0, 10),
    "drift_sd": (0, 10),
    "region_sd": (0, 10),
    "drift_years": (0.01, 1e4),
    FIELD_REPLICATE_KEY: (0, 2**53),
    LAST_SURVEY_YEAR_KEY: (1, 4000),
    RECENT_YEAR_KEY: (1, 4000),
    HINDCAST_STREAM_KEY: (0, 2**53),
    HISTORY_UNTIL_KEY: (1, 4000),
    LOBSTER_DRAW: (0, 2**53),
    FORMAT_1_FIT_UNTIL: (0, 4000),
} | DIAGNOSTIC_COLUMNS
_KNOT_HEADER = re.compile(r"(\w+)@(-?[\d.]+)@(-?[\d.]+)")  # a field, a longitude and a latitude
_MAX_ABS_Z_SCORE = 20


class PosteriorDraws(NamedTuple):
    """Posterior draws, in the form that `SpatialModel` holds them.

    Attributes:
        draws: By name, with shape (draw_count,), or (draw_count, knot_count) for a random field.
        anchors: The knots of each random field, by name.
    """

    draws: dict[str, np.ndarray]
    anchors: dict[str, FieldKnots]


def find_fit_files(directory: Path) -> dict[str, str]:
    """Return the [fitted] section that uses the calibration in `directory`."""
    paths = {key: directory / name for key, name in FIT_FILE_NAMES.items()}
    return {key: path.resolve().as_posix() for key, path in paths.items() if key == "draws" or path.exists()}


def find_updated_lobster_fit(directory: Path) -> str | None:
    """Return the path of the lobster fit in `directory` if that is an update's output, or else None."""
    paths = directory / "fitted_lobsters.csv", directory / "changes.csv"
    return paths[0].resolve().as_posix() if all(path.exists() for path in paths) else None


def build_draws_table(model: SpatialModel, constants: dict[str, float]) -> pd.DataFrame:
    """Return a table with one row per draw, in which each random field has one column per knot."""
    columns = {name: values for name, values in model.draws.items() if values.ndim == 1} | constants
    for name, anchors in model.anchors.items():
        coordinates = zip(anchors.longitude, anchors.latitude, strict=True)
        headers = (f"{name}@{longitude:.5f}@{latitude:.5f}" for longitude, latitude in coordinates)
        columns |= dict(zip(headers, model.draws[format_field_name(name)].T, strict=True))
    return pd.DataFrame(columns)


def format_band_name(band: str, hypothesis: str | None) -> str:
    """Return the name of the raster band that holds `band` under `hypothesis`."""
    return f"{band} under {hypothesis}" if hypothesis else band


def concatenate_hypothesis_tables(by_hypothesis: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """Concatenate tables as a fit's files store them, with a first column that names each row's hypothesis."""
    # The copy consolidates the draws' thousands of columns into one block.
    return pd.concat(by_hypothesis, names=[HYPOTHESIS_COLUMN]).copy().reset_index(0).reset_index(drop=True)


def _select_hypothesis_rows(table: Table, hypothesis: str | None) -> Table:
    """Return the rows of a fit's `table` that belong to `hypothesis`."""
    if hypothesis is None and HYPOTHESIS_COLUMN not in table:
        return table
    names = table.read_labels(HYPOTHESIS_COLUMN) if HYPOTHESIS_COLUMN in table else []
    if hypothesis is None:
        raise InputError(
            f"{table.name} was fitted under {format_item_list(list(dict.fromkeys(names)))}. Put those "
            "[[hypotheses]] back, or calibrate again."
        )
    if (hypothesis := normalise_label(hypothesis)) not in names:
        raise InputError(
            f"{table.name} has no fit for {hypothesis!r}. Run `kelpcast calibrate` again, or remove that hypothesis."
        )
    return table.filter_rows([name == hypothesis for name in names])


def _read_table_and_fields(source: TableFile, scenario: schema.Scenario) -> tuple[Table, pd.DataFrame]:
    """Read a draws file as a table of parameters, and a frame of random fields indexed by line number.

    Thousands of field columns are too many for the general reader, so they are first removed from an unedited CSV.
    """
    headers = dict.fromkeys([*scenario.fittable_limits, *_NON_PARAMETER_COLUMNS, HYPOTHESIS_COLUMN], ())

    def read_parameter_table(file: TableFile) -> Table:
        return read_table(
            replace(file, is_exported=True), headers, [[*scenario.fittable_limits, FIELD_REPLICATE_KEY]], ".*"
        )

    is_csv = source.path.suffix == ".csv"
    rows = [*csv.reader(read_text(source.path).splitlines())] if is_csv else [[]]
    is_field = np.array([bool(_KNOT_HEADER.fullmatch(header)) for header in next(iter(rows), [])])
    if not is_field.any() or len({len(row) for row in rows}) > 1:
        table = read_parameter_table(source)
        field_indices = {header: index for index, header in enumerate(table.header) if _KNOT_HEADER.fullmatch(header)}
        fields = {
            header: table.read_numbers(index, -_MAX_ABS_Z_SCORE, _MAX_ABS_Z_SCORE, np.nan)
            for header, index in field_indices.items()
        }
        return table, pd.DataFrame(fields, table.line_numbers)
    cells = np.array(rows, object)
    with TemporaryDirectory() as directory:
        path = Path(directory, source.path.name)
        with path.open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream).writerows(cells[:, ~is_field])
        table, field_cells = read_parameter_table(replace(source, path=path)), cells[1:, is_field]
    try:
        values = np.where(field_cells == "", np.nan, field_cells).astype(float)
    except ValueError as error:
        raise InputError(f"{table.name}: {error}. Restore it, or calibrate again.") from None
    return table, pd.DataFrame(values, range(2, len(rows) + 1), cells[0, is_field])


def _parse_field_draws(fields: pd.DataFrame, file_name: str) -> PosteriorDraws:
    """Group the `name@longitude@latitude` columns of `fields` into draws and knots, by field name."""
    fields, field_draws = fields.dropna(axis=1, how="all"), PosteriorDraws({}, {})
    if not (abs(fields.to_numpy()) <= _MAX_ABS_Z_SCORE).all():
        raise InputError(f"{file_name} has a gap or a wild value in a field. Calibrate again.")
    names, *coordinates = np.reshape([header.split("@") for header in fields.columns], (-1, 3)).T
    for name in dict.fromkeys(names.tolist()):
        field_draws.draws[format_field_name(name)] = fields.to_numpy()[:, names == name]
        longitude, latitude = (degrees[names == name].astype(float) for degrees in coordinates)
        # Fields with identical knots share one object, and so its interpolation weights.
        matches = (anchors for anchors in field_draws.anchors.values() if np.array_equal(anchors.longitude, longitude))
        matches = (anchors for anchors in matches if np.array_equal(anchors.latitude, latitude))
        key = "anchors", longitude.tobytes(), latitude.tobytes()
        field_draws.anchors[name] = next(matches, None) or get_or_create_cached(
            key, partial(FieldKnots, longitude, latitude)
        )
    return field_draws


def read_draws(source: TableFile, scenario: schema.Scenario) -> PosteriorDraws:
    """Read and validate the posterior draws of `scenario.hypothesis`, or of a scenario without hypotheses."""
    key = "draws", repr(source), *scenario.fittable_limits
    table, fields = get_or_create_cached(key, lambda: _read_table_and_fields(source, scenario))
    limits: dict[str, Range] = scenario.fittable_limits | _NON_PARAMETER_COLUMNS
    initial_names = (f"initial_{name}" for name in schema.INITIAL_LIMITS)
    limits |= {
        format_quantile_name(name): (0, 1) for name in (*scenario.fittable_limits, *initial_names, RISE_FRACTION_STREAM)
    }
    columns = {name: index for name, index in table.columns.items() if name != HYPOTHESIS_COLUMN}
    for header in (header for header in table.unmatched_headers if header not in fields):
        if parse_innovation_name(header):
            limits[header] = -_MAX_ABS_Z_SCORE, _MAX_ABS_Z_SCORE
        elif digest.is_digest_column(header) or header.startswith(digest.PROVENANCE_PREFIX):
            limits[header] = 0, digest.CHECKSUM_MODULUS
        elif header not in limits:
            raise InputError(
                f"{source.path.name}: this scenario has no parameter {header!r}. {suggest_choice(header, limits)}"
            )
        columns[header] = table.header.index(header)
    table = _select_hypothesis_rows(table, scenario.hypothesis)
    draws = {
        name: table.read_numbers(index, *limits[name])
        for name, index in columns.items()
        # A column is blank under a hypothesis that did not fit it.
        if not (scenario.hypothesis and all(map(is_blank, table.get_cells(index))))
    }
    digest.get_fit_format(draws, source.path.name)
    field_draws, anchors = _parse_field_draws(fields.loc[table.line_numbers], table.name)
    return PosteriorDraws(draws | field_draws, anchors)


def read_field(
    path: Path, geography: Geography, hypothesis: str | None = None, is_display_only: bool = False
) -> dict[str, np.ndarray]:
    """Sample the bands of a fitted field raster by parcel, each with shape (parcel_count,).

    Draws with diagnostics or knots contain their own fields. Their raster `is_display_only`, and only its
    local evidence band is read.
    """
    sampler, optional_bands = geography.sampler, _EVIDENCE_BAND if is_display_only else RECENT_BAND
    files = {name: MapFile(path, format_band_name(name, hypothesis)) for name in FIELD_BANDS | optional_bands}
    with open_raster(files[next(iter(FIELD_BANDS))]) as raster:
        bands = {
            name: spec
            for name, spec in optional_bands.items()
            if format_band_name(name, hypothesis) in raster.band_names
        }
    bands = bands if is_display_only else FIELD_BANDS | bands
    return {
        name: sampler.average_by_parcel(sampler.sample_values(files[name], *limits, fill_value))
        for name, (fill_value, limits) in bands.items()
    }


def read_sites(source: TableFile, hypothesis: str | None = None) -> pd.DataFrame:
    """Read the fitted site effects of the main survey under `hypothesis`."""
    headers = dict.fromkeys([*SITE_COLUMNS, HYPOTHESIS_COLUMN], ())
    table = read_table(replace(source, is_exported=True), headers, [[name] for name in SITE_COLUMNS], ".*")
    table = _select_hypothesis_rows(table, hypothesis)
    return pd.DataFrame({name: table.read_numbers(name, *limits) for name, limits in SITE_COLUMNS.items()})


def read_more_sites(source: TableFile, hypothesis: str | None = None) -> pd.DataFrame:
    """Read the fitted site effects of `more_surveys`, with each survey's name and error parameters."""
    required_names = *SITE_COLUMNS, *SURVEY_ERROR_COLUMNS, "survey"
    limits_by_name = SITE_COLUMNS | {
        name: _NON_PARAMETER_COLUMNS[name] for name in (*SURVEY_ERROR_COLUMNS, "region_sd")
    }
    headers = dict.fromkeys([*limits_by_name, "survey", HYPOTHESIS_COLUMN], ())
    table = read_table(replace(source, is_exported=True), headers, [[name] for name in required_names], ".*")
    table = _select_hypothesis_rows(table, hypothesis)
    columns = {name: table.read_numbers(name, *limits) for name, limits in limits_by_name.items() if name in table}
    return pd.DataFrame(columns).assign(survey=table.read_texts("survey"))
