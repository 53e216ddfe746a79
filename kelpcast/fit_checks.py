"""Verification of a study's fits against the observations, which `prepare_scenario` does not read."""

from time import perf_counter

from kelpcast.assessment.replay import find_replay_changes
from kelpcast.assessment.revisions import find_revised_observations
from kelpcast.io import cache
from kelpcast.observations.revisions import find_revised_evidence
from kelpcast.scenario.digest import ChangedInput, InputDigest
from kelpcast.scenario.fit_changes import get_fitted_lobsters
from kelpcast.scenario.loader import ScenarioSource
from kelpcast.scenario.preparation import PreparedScenario, apply_changed_inputs, prepare_scenario

_MIN_CACHED_S = 0.3


def find_lobster_revisions(study: PreparedScenario) -> list[ChangedInput]:
    """Return the assessment inputs that have changed since the lobster fit."""
    if not (lobsters := get_fitted_lobsters(study.model)) or study.model.years[0] != lobsters.first_year:
        return []
    if stored_digest := InputDigest.from_columns(lobsters.digest_columns):
        names = find_revised_observations(study.scenario, study.model.rules.area_names, lobsters, stored_digest)
    else:
        names = find_replay_changes(study.scenario, study.model, lobsters)
    return [ChangedInput(name, "assess") for name in names]


def verify_observations(study: PreparedScenario) -> PreparedScenario:
    """Raise an InputError if a fit no longer agrees with its observations, or label the counterfactual."""
    key = cache.compute_key("revised observations", study.cache_key) if study.cache_key and study.fit_records else None
    if (changes := cache.read_entry(key)) is None:
        start_s = perf_counter()
        changes = find_lobster_revisions(study)
        changes += [ChangedInput(name, "calibrate") for name in find_revised_evidence(study)]
        if perf_counter() - start_s > _MIN_CACHED_S:
            cache.write_entry(key, changes)
    return apply_changed_inputs(study, changes)


def prepare_verified(source: ScenarioSource, calibrating: bool = False) -> PreparedScenario:
    """Prepare the scenario `source`, and verify its fits against their observations."""
    return verify_observations(prepare_scenario(source, calibrating=calibrating))
