"""An LRU cache of prepared scenarios, and the choice of the one that a query can resume from."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kelpcast.fit_checks import prepare_verified
from kelpcast.scenario.cache_key import digest_input_files
from kelpcast.scenario.loader import RawScenario, validate_raw_scenario
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.rule_overlay import ADDABLE_RULE_KINDS
from kelpcast.scenario.variants import derive_variant, replace_replicate_count
from kelpcast.workbench.checkpoint_cache import CheckpointCache
from kelpcast.workbench.queries import WhatIfQuery
from spatial.checkpoint import TraceFunction

_MAX_VARIANTS, _MAX_TRACED_VARIANTS = 4, 2
# A query that changes these keys has different replicates or geography, so its baseline must change too.
_BASELINE_KEYS = "hypothesis", "ensemble", "time", "habitat", "areas", "zones"
_RULE_SECTIONS = [rule_type.section for rule_type in ADDABLE_RULE_KINDS]


def _compute_key(raw_scenario: RawScenario) -> str:
    """Identify a scenario by its keys and the content of its files."""
    return json.dumps(
        [raw_scenario.config, digest_input_files(validate_raw_scenario(raw_scenario))], sort_keys=True, default=str
    )


def _copy_keys(raw_scenario: RawScenario, keys: list[str], source: RawScenario) -> RawScenario:
    """Return `raw_scenario` with the dotted `keys` set to their values in `source`."""
    values = {}
    for key in keys:
        section, _, name = key.rpartition(".")
        table = source.config.get(section) if section else source.config
        values[key] = table.get(name) if isinstance(table, dict) else None
    return raw_scenario.remove_keys(*keys).override_keys(values)


class ScenarioCache:
    """The checkpoint caches of the workbench's main scenario and of its most recently used variants."""

    def __init__(
        self, raw_scenario: RawScenario, capacity_bytes: float, trace_function: TraceFunction | None = None
    ) -> None:
        self._capacity_bytes, self._trace_function, self._variants = (
            capacity_bytes,
            trace_function,
            dict[str, CheckpointCache](),
        )
        self.main = self._create_cache(raw_scenario, prepare_verified(raw_scenario))
        self._main_key = _compute_key(raw_scenario)

    def _create_cache(self, raw_scenario: RawScenario, study: PreparedScenario) -> CheckpointCache:
        return CheckpointCache(
            raw_scenario, study, study.first_planned_year, self._trace_function, self._capacity_bytes
        )

    def _get_cache(self, raw_scenario: RawScenario) -> CheckpointCache:
        if (key := _compute_key(raw_scenario)) == self._main_key:
            return self.main
        if (cache := self._variants.pop(key, None)) is None:
            is_main_current = _compute_key(self.main.raw_scenario) == self._main_key
            variant = derive_variant(self.main.study, raw_scenario) if is_main_current else None
            is_reusable = variant and self._has_stock_draws(variant.study)
            cache = self._create_cache(
                raw_scenario, variant.study if variant and is_reusable else prepare_verified(raw_scenario)
            )
        self._variants[key] = cache
        while len(self._variants) > (_MAX_TRACED_VARIANTS if self._trace_function else _MAX_VARIANTS):
            del self._variants[next(iter(self._variants))]
        # Variants share the capacity that the main cache leaves, most recently used first.
        capacity_bytes = self._capacity_bytes - self.main.size_bytes
        for variant_cache in reversed(self._variants.values()):
            variant_cache.shrink_to(capacity_bytes)
            capacity_bytes -= (
                self.main.size_bytes if variant_cache is cache else variant_cache.size_bytes
            )  # allow for growth
        return cache

    def _has_stock_draws(self, study: PreparedScenario) -> bool:
        """Whether lobster stocks, assigned only for the main scenario's replicates, cover those of `study`."""
        return study.scenario.ensemble.replicates <= self.main.study.scenario.ensemble.replicates

    def build_query(self, changes: Mapping[str, Any], replicates: int | None) -> tuple[WhatIfQuery, int]:
        """Return the query for the main scenario with `changes` applied, and its replicate count."""
        return self.build_scenario_query(self.main.raw_scenario.merge_changes(changes), replicates)

    def build_scenario_query(self, raw_scenario: RawScenario, replicates: int | None = None) -> tuple[WhatIfQuery, int]:
        """Return the query for a complete scenario, and its replicate count."""
        main, raw_scenario = self.main, replace(raw_scenario, name="changes")
        count = replicates or _get_replicate_count(raw_scenario) or main.study.scenario.ensemble.replicates
        if count > main.study.scenario.ensemble.replicates:
            raw_scenario = raw_scenario.override_keys({"ensemble.replicates": count})
        elif isinstance(_get_replicate_count(raw_scenario), int):
            raw_scenario = _copy_keys(raw_scenario, ["ensemble.replicates"], main.raw_scenario)
        cache = self._get_cache(_copy_keys(raw_scenario, [*_RULE_SECTIONS, "name"], main.raw_scenario))
        variant = derive_variant(cache.study, raw_scenario)
        if variant is None:
            cache = self._get_cache(raw_scenario)
            study, branch = cache.study, cache.baseline_branch
        else:
            study, branch = variant
        raw_baseline = _copy_keys(main.raw_scenario, list(_BASELINE_KEYS), raw_scenario)
        if raw_baseline.config != main.raw_scenario.config and raw_scenario.config.get("counterfactual"):
            raw_baseline = raw_baseline.override_keys({"counterfactual": True})
        baseline = self._get_cache(raw_baseline)
        return WhatIfQuery(replace_replicate_count(study, count), cache, branch, baseline), count


def _get_replicate_count(raw_scenario: RawScenario) -> int | None:
    """Return `ensemble.replicates`, or None if it is missing or invalid, which scenario validation reports."""
    ensemble = raw_scenario.config.get("ensemble")
    count = ensemble.get("replicates") if isinstance(ensemble, dict) else None
    return count if type(count) is int and count > 0 else None
