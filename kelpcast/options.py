"""The arguments of the public functions, declared once for Python, the command line and the manual.

This module does not import the model, so that `--help` is fast.
"""

import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple


class Argument(NamedTuple):
    """The specification of an argument.

    `value_type`, `metavar` and `default` apply to the command line. A default of `...` makes the option required.
    """

    description: str
    value_type: Any = bool
    metavar: str | None = None
    default: Any = None


def _define_file(description: str) -> Argument:
    return Argument(description, Path, "FILE")


def _define_year(description: str, default: Any = None) -> Argument:
    return Argument(description, int, "YEAR", default)


def _define_number(description: str, metavar: str = "X", default: Any = None) -> Argument:
    return Argument(description, int if metavar == "N" else float, metavar, default)


_SHARED_ARGUMENTS = {
    "scenario": Argument(
        "A TOML file, a mapping with the same keys (paths then start from the current directory), or "
        "None for the bundled east coast."
    ),
    "out": Argument("The directory for the results. In Python, no file is written without it.", Path, "DIR"),
    "replicates": _define_number("How many replicates to run, in place of the scenario's number.", "N"),
    "seed": _define_number("The seed for the random numbers, in place of the scenario's.", "N"),
    "workers": _define_number("How many cores to use; all by default.", "N"),
    "scheduler": Argument("The address of a Dask cluster to run on.", str, "ADDRESS"),
    "map_years": Argument("The years to map, in place of the scenario's.", str, "2030,2050"),
    "cell_size_m": _define_number("The side of a cell, in place of the scenario's.", "M"),
    "future": Argument("One of the scenario's other futures.", str, "NAME"),
    "hypothesis": Argument("One of the scenario's hypotheses, to use alone.", str, "NAME"),
    "counterfactual": Argument("Use a fit although its inputs have changed, and label every output so."),
    "quick": Argument("Make a draft, with larger cells, fewer runs and fewer files."),
    "start_from": Argument("An earlier result, whose saved history is not run again.", Path, "DIR"),
    "save_history": _define_year("Keep the state at the end of this year, to start from later."),
    "fitted": Argument("A calibration to use in place of the scenario's own.", Path, "DIR"),
    "zones": _define_file("Polygons to report on, such as bays, in place of the scenario's [zones]."),
    "zone_field": Argument("The field that names those zones.", str, "NAME"),
    "keep_replicates": Argument("Also write replicates.nc, with each map of each replicate."),
    "from_": _define_year("The first year of the new rules."),
    "year": _define_year("The year in which the options are judged; the last by default."),
    "areas": Argument("The areas to plan; all by default.", str, "1,2,3"),
    "surveys": _define_file("A table of divers' counts, in place of the scenario's calibration.surveys."),
    "tac": Argument(
        "Total allowable catches (TACs) to try, in tonnes a year. An item may also be 60/60/40 (by "
        "area), 160:index (follows the stock), 80:160@2037 (cut, then raised) or status-quo.",
        str,
        "0,160,200",
    ),
    "start": Argument("The reef's starting state.", Literal["kelp", "barrens"], None, "kelp"),
    "years": _define_number("The years in a run.", "N", 50),
    "set": Argument("Parameters to set, each to a value or a range.", list[str], "NAME=VALUE|LOW:HIGH"),
    "holling": Argument("The type of predation response.", Literal["I", "II", "III"], None, "III"),
    "sheet": Argument("The table's sheet, in a workbook.", str, "NAME"),
    "decimal": Argument("The table's decimal mark, if it is in doubt.", Literal[".", ","]),
    "resume": Argument("Finish work that was cut off."),
    "overwrite": Argument("Replace an earlier result."),
    "progress": Argument("Show progress bars."),
    "json": Argument("Print JSON; write files only with --out."),
}
_ARGUMENTS_BY_FUNCTION = {
    "plan": {
        "commercial": Argument(
            "Commercial caps to try, written as TACs are. The recreational catch stays as it is.",
            str,
            "45/10/8,45/24/25",
        ),
        "min_size": Argument("Minimum legal sizes in mm, to try with each TAC.", str, "110,120"),
        "max_size": Argument("Maximum legal sizes in mm, or none for no limit.", str, "140,none"),
        "diver_hours": Argument("Yearly culling budgets to try with each TAC.", str, "0,2000"),
        "cull_zone": _define_file("Polygons in which those divers work."),
        "find": Argument("Search for the highest TAC that meets the limits, and its split."),
        "search": Argument(
            "Search for the front of catch against barrens. It may choose among the sizes given, "
            "and spend the diver hours."
        ),
        "reserve_share": _define_number("The share of reef that the search may close, up to 0.6.", "SHARE"),
        "raise_in": _define_year("Let the search cut TACs until this year."),
        "stock_floor": _define_number("The least stock in each area, as a percentage of unfished.", "PCT"),
        "least_share": _define_number("The least share of the TAC that the search may give an area.", "SHARE"),
        "barrens_limit": _define_number("The percentage of barrens cover to stay under.", "PCT"),
        "probability": _define_number("How surely the limits must be met, from 0 to 1.", "P"),
    },
    "cull": {
        "diver_hours": _define_number("The budget for each year.", "HOURS"),
        "tonnes": _define_number("A yearly harvest of urchins to share out, in place of hours.", "T"),
        "add": Argument("Add that harvest to the scenario's own, and do not replace it."),
        "by_zone": Argument("Share it among the zones, and not among squares."),
        "patch_size_m": _define_number("The side of the squares to rank.", "M", 1000),
    },
    "compare": {
        "reserve": _define_file("Polygons to try as a new no-take reserve."),
        "cull_zone": _define_file("Polygons to try as a new culling zone."),
        "diver_hours": _define_number("That zone's budget for each year.", "HOURS"),
    },
    "monitor": {
        "transects": _define_number("The survey's budget, in transects.", "N", ...),
        "year": _define_year("The year of the survey.", ...),
        "per_site": _define_number("Transects at each site.", "N", 4),
        "zone": _define_file("Polygons that the sites must lie in."),
        "sites": _define_file("A table of the longitude and latitude of sites that must be visited."),
        "tac": Argument("TACs to choose among, to value the information.", str, "0,160,200"),
        "reserve": _define_file("Polygons to try as an experimental reserve, with controls."),
        "from_": _define_year("The year in which that reserve closes."),
    },
    "assess": {
        "observations": _define_file("A table of catches, catch rates (CPUE) and biomass by area and year."),
        "sizes": _define_file("A table of size frequencies."),
        "tags": _define_file("A table of tag returns, to fit growth."),
    },
    "calibrate": {
        "until": _define_year("Fit to nothing after this year."),
        "folds": _define_number("Also leave out this many blocks of coast in turn, to test the fit.", "N"),
    },
    "score": {
        "from_": _define_year("The first year to score; by default the one after the fitted surveys."),
        "to": _define_year("The last year to score."),
    },
    "reef": {
        "runs": _define_number("How many runs to make.", "N", 8000),
        "seed": _define_number("The seed for the random numbers.", "N", 1),
    },
    "threshold": {
        "prey": Argument("The prey's column.", str, "NAME"),
        "predator": Argument("The predator's column.", str, "NAME"),
        "critical_level": _define_number("The share of peak prey below which the predator suffers."),
        "adult_survival": _define_number("The share of adult predators that survive a year."),
        "maturity_years": _define_number("The predator's age at first breeding; 4 by default.", "N"),
        "female_share": _define_number("The share of adults that are female; 0.5 by default."),
        "young_per_female": _define_number("The most young that a female has in a year; 1.8 by default."),
        "juvenile_survival": _define_number("The share of young that survive a year; 0.98 by default."),
        "steepness": _define_number("Breeding success at a fifth of peak prey; 0.26 by default."),
    },
    "abalone": {
        "set": Argument("Values to set.", list[str], "NAME=VALUE"),
        "catches": _define_file("A table of year, and any of lobster_t, abalone_t and poached_t."),
    },
}
_INPUT_ERROR_HELP = (
    "If any input is wrong. Its `problems` name each file, key and remedy. Doubtful input gives a UserWarning instead."
)


def _wrap_indented(text: str) -> str:
    return textwrap.fill(text, 88, initial_indent="    ", subsequent_indent="    ")


def get_argument_specs(function: Callable[..., Any], shared_names: tuple[str, ...] = ()) -> dict[str, Argument]:
    """Return the arguments specific to `function`, followed by `shared_names` or by all shared arguments."""
    specific_arguments = _ARGUMENTS_BY_FUNCTION.get(function.__name__, {})
    return specific_arguments | {
        name: _SHARED_ARGUMENTS[name] for name in shared_names or _SHARED_ARGUMENTS if name not in specific_arguments
    }


def document_arguments[Function: Callable[..., Any]](
    returns: str, **extra_descriptions: str
) -> Callable[[Function], Function]:
    """Return a decorator that appends NumPy-style sections to a docstring.

    `extra_descriptions` describes the parameters that are not command-line options.
    """

    def complete_docstring(function: Function) -> Function:
        signature = inspect.signature(function)
        descriptions = {
            name: argument.description for name, argument in get_argument_specs(function).items()
        } | extra_descriptions
        lines = [inspect.getdoc(function) or "", "", "Parameters", "----------"]
        for name in (name for name in signature.parameters if name != "self"):
            lines += [name, _wrap_indented(descriptions[name])]
        if returns:
            return_type = signature.return_annotation.__name__
            lines += ["", "Returns", "-------", return_type, _wrap_indented(returns)]
        lines += ["", "Raises", "------", "InputError", _wrap_indented(_INPUT_ERROR_HELP)]
        function.__doc__ = "\n".join(lines)
        return function

    return complete_docstring
