"""Precedence among overlapping rules. Scenarios, planning options and what-if queries all compose through it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from management_areas.rule_types import Rule


def select_active_rules[AnyRule: Rule](rules: Iterable[AnyRule], year: int) -> list[AnyRule]:
    """Return the rules whose years include `year`, in ascending precedence."""
    active_rules = (rule for rule in rules if rule.first_year <= year <= rule.last_year)
    return sorted(active_rules, key=lambda rule: (rule.tier, rule.first_year))


def assign_tiers(existing_rules: Sequence[Rule], added_rules: Iterable[Rule]) -> list[Rule]:
    """Return `added_rules` with `tier` set, for appending to `existing_rules`.

    A rule with `replaces` outranks the preceding rules of its kind, including those that begin later. A subsequent
    rule that begins no earlier shares its tier, and so can supersede it in turn.
    """
    lowest_new_tier = 1 + max((rule.tier for rule in existing_rules), default=0)
    replacements = [rule for rule in existing_rules if rule.replaces]
    tiered_rules = []
    for rule in added_rules:
        peers = [other for other in replacements if type(other) is type(rule)]
        if rule.replaces and not rule.is_projected:
            peer_tiers = (other.tier + _is_restatement(rule, other) for other in peers)
            rule = replace(rule, tier=max([lowest_new_tier, *peer_tiers]))
            replacements.append(rule)
        elif not rule.is_projected and (tiers := [peer.tier for peer in peers if peer.first_year <= rule.first_year]):
            rule = replace(rule, tier=max(tiers))
        tiered_rules.append(rule)
    return tiered_rules


def _is_restatement(rule: Rule, other: Rule) -> bool:
    return rule.entry_key != other.entry_key and (rule.first_year, rule.scope) == (other.first_year, other.scope)
