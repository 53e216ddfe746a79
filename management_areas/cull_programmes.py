"""Culling programmes: which entries of each one apply in a year, and rescaling a harvest."""

from collections.abc import Sequence
from dataclasses import replace

from habitats.errors import InputError
from management_areas.precedence import select_active_rules
from management_areas.rule_types import Culling, Predators


def select_latest_by_name[Named: (Culling, Predators)](rules: Sequence[Named], year: int) -> list[Named]:
    """Return the rule of highest precedence for each name in `year`."""
    rules_by_name: dict[str, Named] = {}
    for rule in select_active_rules(rules, year):
        previous = rules_by_name.get(rule.name)
        if previous and (previous.tier, previous.first_year) == (rule.tier, rule.first_year):
            raise InputError(
                f"{previous.key} and {rule.key} are both {rule.name!r} from the same year. Give them different names "
                "to add them together, or set replaces = true on the second."
            )
        rules_by_name[rule.name] = rule
    return list(rules_by_name.values())


def get_entry_start_years(culls: Sequence[Culling]) -> dict[str, int]:
    """Return the first year of each entry, by `entry_key`. A table begins with its earliest row."""
    start_years: dict[str, int] = {}
    for cull in culls:
        start_years[cull.entry_key] = min(cull.first_year, start_years.get(cull.entry_key, cull.first_year))
    return start_years


def select_culls(culls: Sequence[Culling], year: int) -> list[Culling]:
    """Return the culls that apply in `year`. A later entry replaces every zone and row of its programme."""
    start_years, active_culls = get_entry_start_years(culls), select_active_rules(culls, year)
    # Tables of one programme may cover different zones, so they replace each other only zone by zone.
    highest_ranks: dict[tuple[str, bool], tuple[int, int, bool]] = {}

    def get_rank(cull: Culling) -> tuple[int, int, bool]:
        start_year = start_years[cull.entry_key] if cull.is_table_row else cull.first_year
        return cull.tier, start_year, not cull.is_table_row

    for cull in sorted(active_culls, key=get_rank):
        highest_ranks[cull.programme, cull.is_table_row] = get_rank(cull)

    def is_replaced(cull: Culling) -> bool:
        competitors = [False] if cull.is_table_row else [False, True]
        rank = get_rank(cull)
        return any(highest_ranks.get((cull.programme, is_table), rank) > rank for is_table in competitors)

    return select_latest_by_name([cull for cull in active_culls if not is_replaced(cull)], year)


def rescale_harvest(request: Culling, earlier_culls: Sequence[Culling]) -> list[Culling]:
    """Return culls that take `request.amount` tonnes with the zones, sizes and zone fractions of its programme.

    The pattern is that of `request.first_year`, or else of the latest earlier year with a positive harvest.
    """
    harvests = [
        cull for cull in earlier_culls if request.name in (cull.name, cull.programme) and cull.measure == "tonnes"
    ]
    end_years = {year for cull in harvests for year in (cull.first_year - 1, cull.last_year)}
    for year in sorted({request.first_year, *(year for year in end_years if year < request.first_year)}, reverse=True):
        pattern = select_culls(harvests, year)
        if total_t := sum(cull.amount for cull in pattern):
            inherited = ("key", "entry_key", "first_year", "last_year", "tier", "replaces", "is_projected")
            changes = {name: getattr(request, name) for name in inherited}
            # A request for one zone of a table leaves the programme's other zones in force.
            changes |= {"programme": request.name, "is_table_row": False}
            return [replace(cull, **changes, amount=request.amount / total_t * cull.amount) for cull in pattern]
    raise InputError(
        f"{request.key}: no earlier entry named {request.name!r} takes any tonnes before it begins, so it needs file, "
        "boundary or areas to say where."
    )
