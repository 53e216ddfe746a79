"""The previous model under the currently adopted management rules, which is the forecast that is verified."""

from pathlib import Path

from kelpcast.assimilation.scenario_changes import (
    ScenarioConfig,
    copy_config_keys,
    get_config_value,
    replace_config_values,
)
from kelpcast.scenario import schema
from kelpcast.scenario.geography import is_table, iterate_entries
from kelpcast.scenario.schema.field_types import TableOptions
from management_areas.rule_types import RULE_TYPES, Conditioning

_ADOPTED_KEYS = (
    *(kind.section for kind in RULE_TYPES if kind.is_planning_option),
    *(f"fishery.{name}" for name in (*schema.FISHERY_PARAMETERS, "productivity")),
    "ensemble",
)


def adopt_rules(previous: ScenarioConfig, current: ScenarioConfig, scenario: schema.Scenario) -> ScenarioConfig:
    """Return `previous` with the management rules of `current`, whose validated form is `scenario`.

    A harvest table holds data, so it keeps its previous rows.
    """
    config = copy_config_keys(previous, current, *_ADOPTED_KEYS)
    if not get_config_value(previous, Conditioning.section):  # a first TAC needs it
        config = copy_config_keys(config, current, Conditioning.section)
    previous_tables = [
        entry
        for entry in previous.get("culling", [])
        if entry.get("file") and schema.is_table_file(Path(entry["file"]))
    ]
    culling = []
    for entry, (_, section) in zip(current.get("culling", []), iterate_entries(scenario, "culling"), strict=True):
        same_name_tables = [table for table in previous_tables if table.get("name") == entry.get("name")]
        if is_table(section) and same_name_tables:
            previous_tables.remove(same_name_tables[0])
            entry = _copy_table_options(entry, same_name_tables[0])
        culling.append(entry)
    return replace_config_values(config, {"culling": culling or None})


def _copy_table_options(entry: ScenarioConfig, source: ScenarioConfig) -> ScenarioConfig:
    """Return `entry` with the file of `source`, and the keys that say how to read it."""
    keys = {"file", *TableOptions.model_fields}
    return {key: value for key, value in entry.items() if key not in keys} | {
        key: value for key, value in source.items() if key in keys
    }
