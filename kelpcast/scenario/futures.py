"""A scenario's named alternative futures, each applied to a copy of the spatial model."""

import math
from dataclasses import dataclass, replace

from habitats.errors import InputError
from kelpcast.scenario import schema
from management_areas.cull_programmes import get_entry_start_years
from management_areas.rule_types import Culling
from spatial.model import SpatialModel


@dataclass(frozen=True, eq=False)
class AlternativeFuture:
    """An alternative future.

    Attributes:
        model: The spatial model under this future. It equals the scenario's before `first_year`.
        first_year: The first year that the future can affect.
        description: A clause that describes the changes, for reports.
    """

    model: SpatialModel
    first_year: int
    description: str


def build_future(entry: schema.Future, model: SpatialModel) -> AlternativeFuture:
    """Apply a [[futures]] entry to `model`. Raise InputError if the entry changes nothing."""
    first_year_by_change: dict[str, int] = {}  # by description: the first year that the change can affect
    if (last_year := entry.culling_ends) is not None:
        start_years = get_entry_start_years(model.rules.select_by_type(Culling))
        culling = (  # a programme that starts later is a management decision, so a future leaves it unchanged
            replace(cull, last_year=min(cull.last_year, last_year))
            if start_years[cull.entry_key] <= last_year
            else cull
            for cull in model.rules.select_by_type(Culling)
        )
        model = replace(model, rules=model.rules.replace_type(Culling, culling))
        first_year_by_change[f"the urchin harvest and culling under way end after {last_year}"] = last_year + 1
    if (last_year := entry.mainland_rises_until) is not None:
        last_unaffected_year = min(last_year, model.mainland.rises_until) + model.species.urchin.years_to_recruit
        model = replace(model, mainland=replace(model.mainland, rises_until=last_year, max_extra_rise_years=0))
        first_year_by_change[f"larval supply from the mainland rises until {last_year}"] = last_unaffected_year + 1
    if (surge_first_year := entry.mainland_surge_from) and entry.mainland_surge is not None:
        mainland = replace(model.mainland, surge=(surge_first_year, entry.mainland_surge))
        model, lag_years = replace(model, mainland=mainland), model.species.urchin.years_to_recruit
        direction = "rises" if entry.mainland_surge > 0 else "falls"
        rate_text = f"a further {abs(math.expm1(entry.mainland_surge)):.0%} a decade"
        first_year_by_change[f"larval supply from the mainland {direction} by {rate_text} from {surge_first_year}"] = (
            surge_first_year + lag_years + 1
        )
    if entry.future_recruitment is not None:
        if not model.lobsters or not len(model.lobsters.estimated_years):
            raise InputError("future_recruitment needs lobsters.fitted or lobsters.recruitment.")
        last_unaffected_year = model.lobsters.last_fully_estimated_year
        model = replace(model, lobsters=replace(model.lobsters, future=entry.future_recruitment))
        level = "its long-term mean" if entry.future_recruitment == "long-term" else "its recent level"
        first_year_by_change[f"lobster recruitment is at {level}"] = last_unaffected_year + 1
    if not first_year_by_change:
        raise InputError("it changes nothing. Give it a key besides name.")
    return AlternativeFuture(
        model, max(min(first_year_by_change.values()), model.years[0]), " and ".join(first_year_by_change)
    )
