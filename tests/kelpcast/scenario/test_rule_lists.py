"""The schema's static rule lists agree with `rule_types.RULE_TYPES`."""

from kelpcast.scenario.schema.rules import Fishery, OptionRules, TopRules
from management_areas.rule_types import RULE_TYPES


def test_schema_has_a_field_for_each_rule_type_in_order():
    fishery_names = [kind.get_list_name() for kind in RULE_TYPES if "." in kind.section]
    assert list(Fishery.model_fields)[: len(fishery_names)] == fishery_names
    assert list(TopRules.model_fields) == [kind.get_list_name() for kind in RULE_TYPES if "." not in kind.section]
    assert list(OptionRules.model_fields) == [kind.get_list_name() for kind in RULE_TYPES if kind.is_planning_option]
