"""Public functions for the alternative models: `threshold` and `abalone`."""

from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path

from habitats.errors import InputError, format_option
from kelpcast.api.calls import (
    DataSource,
    FilePath,
    parse_list,
    require_choice,
    require_integer,
    require_positive,
    to_absolute_path,
)
from kelpcast.io.tables import TableFile
from kelpcast.options import document_arguments
from kelpcast.reef_analysis.abalone import analyse_abalone
from kelpcast.reef_analysis.threshold_response import analyse_threshold_forms, read_predator_prey_series
from kelpcast.reporting.analysis import Analysis, run_and_publish
from local_dynamics.alternative_models.threshold_response import LifeHistory


@document_arguments("The three models, ranked.", file="A table of yearly abundance.")
def threshold(
    file: DataSource,
    *,
    prey: str = "prey",
    predator: str = "predator",
    critical_level: float | None = None,
    adult_survival: float | None = None,
    maturity_years: int = LifeHistory.maturity_years,
    female_share: float = LifeHistory.female_share,
    young_per_female: float = LifeHistory.young_per_female,
    juvenile_survival: float = LifeHistory.juvenile_survival,
    steepness: float = LifeHistory.steepness,
    sheet: str | None = None,
    decimal: str | None = None,
    out: FilePath | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Rank no threshold, a breeding threshold and a survival threshold for a predator and its prey.

    The critical level and adult survival are estimated unless they are given.
    """
    if not isinstance(steepness, Real) or not 0.2 < float(steepness) <= 1:
        raise InputError(f"{format_option('steepness', steepness)}: must be above 0.2 and at most 1.")
    life_history = LifeHistory(
        int(require_positive("maturity_years", require_integer("maturity_years", maturity_years), 30)),
        require_positive("female_share", female_share, 1),
        require_positive("young_per_female", young_per_female, 100),
        require_positive("juvenile_survival", juvenile_survival, 1),
        float(steepness),
        None if adult_survival is None else require_positive("adult_survival", adult_survival, 1),
    )
    level = None if critical_level is None else require_positive("critical_level", critical_level, 1)
    source = _build_table_file("file", file, sheet, decimal)
    return run_and_publish(
        "threshold",
        lambda: analyse_threshold_forms(read_predator_prey_series(source, prey, predator), life_history, level),
        out,
        overwrite,
    )


@document_arguments("The three species through time.")
def abalone(
    *,
    set: Mapping[str, float] | Iterable[str] | None = None,
    catches: DataSource | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    out: FilePath | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Our reconstruction of the South African lobster, urchin and abalone model."""
    if catches is None and (sheet or decimal):
        raise InputError(f"A sheet or decimal mark describes a file. Give {format_option('catches')}.")
    pairs = (text.partition("=") for text in parse_list("set", set, str))
    settings = set if isinstance(set, Mapping) else {name.strip(): value for name, _, value in pairs}
    source = None if catches is None else _build_table_file("catches", catches, sheet, decimal)
    return run_and_publish("abalone", lambda: analyse_abalone(settings, source), out, overwrite)


def _build_table_file(keyword: str, file: DataSource, sheet: str | None, decimal: str | None) -> TableFile:
    path = Path(to_absolute_path(keyword, file) or "")
    return TableFile(path, sheet, require_choice("decimal", decimal, (None, ".", ",")))
