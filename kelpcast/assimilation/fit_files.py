"""The fit files in an update's output directory, which begin as copies of the previous run's."""

import shutil
from pathlib import Path

import pandas as pd

from kelpcast.assessment.workflow import FITTED_FILE
from kelpcast.assimilation.scenario_changes import (
    ScenarioConfig,
    get_config_value,
    remove_hypothesis_weights,
    replace_config_values,
)
from kelpcast.assimilation.urchin_posterior import UrchinPosterior
from kelpcast.calibration.local_field import merge_hypothesis_maps, write_layers
from kelpcast.reporting.tables import write_csv
from kelpcast.scenario.posterior_file import FIT_FILE_NAMES, concatenate_hypothesis_tables

_FILE_NAMES_BY_KEY = {f"fitted.{key}": name for key, name in FIT_FILE_NAMES.items()} | {"lobsters.fitted": FITTED_FILE}


def copy_fit_files(config: ScenarioConfig, output_directory: Path) -> ScenarioConfig:
    """Copy the fit files of `config` to `output_directory`, and return a config that refers to the copies."""
    new_entries = {}
    for key, file_name in _FILE_NAMES_BY_KEY.items():
        if entry := get_config_value(config, key):
            source = Path(entry if isinstance(entry, str) else entry["file"])
            path = str(shutil.copyfile(source, (output_directory / file_name).with_suffix(source.suffix)))
            new_entries[key] = path if isinstance(entry, str) else entry | {"file": path}
    return replace_config_values(config, new_entries)


def write_fit_table(config: ScenarioConfig, output_directory: Path, key: str, table: pd.DataFrame) -> ScenarioConfig:
    """Write `table` as the fit file of scenario key `key`, and return a config that refers to it."""
    path = output_directory / _FILE_NAMES_BY_KEY[key]
    write_csv(path, table)
    return replace_config_values(config, {key: {"file": str(path)}})


def write_hypothesis_weights(config: ScenarioConfig, output_directory: Path, weights: pd.DataFrame) -> ScenarioConfig:
    """Write the hypothesis `weights`, and return a config that uses them in place of its inline weights."""
    return write_fit_table(remove_hypothesis_weights(config), output_directory, "fitted.weights", weights)


def write_urchin_draws(
    config: ScenarioConfig, output_directory: Path, posteriors: list[UrchinPosterior]
) -> ScenarioConfig:
    """Write the draws, site tables and field map of each hypothesis, and return a config that refers to them."""
    hypothesis_names = [posterior.study.scenario.hypothesis for posterior in posteriors]
    table_sets = [posterior.build_tables() for posterior in posteriors]
    for table_name in dict.fromkeys(table_name for tables in table_sets for table_name in tables):
        tables_by_hypothesis = {
            name: tables[table_name]
            for name, tables in zip(hypothesis_names, table_sets, strict=True)
            if table_name in tables
        }
        table = (
            concatenate_hypothesis_tables(tables_by_hypothesis) if hypothesis_names[0] else tables_by_hypothesis[None]
        )
        config = write_fit_table(config, output_directory, table_name.replace("_", ".", 1), table)
    if all(posterior.has_per_draw_fields for posterior in posteriors) and any(
        posterior.assimilated_sources for posterior in posteriors
    ):
        field_maps = {
            str(name): posterior.build_field_map() for name, posterior in zip(hypothesis_names, posteriors, strict=True)
        }
        write_layers(
            merge_hypothesis_maps(field_maps) if hypothesis_names[0] else field_maps["None"],
            output_directory / FIT_FILE_NAMES["field"],
        )
        config = replace_config_values(config, {"fitted.field": str(output_directory / FIT_FILE_NAMES["field"])})
    return config
