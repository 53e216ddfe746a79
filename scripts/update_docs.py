"""Rewrite the manual's reference and tables, from the code and from the files in docs/results.

python scripts/update_docs.py
"""

import re
from functools import cache
from pathlib import Path

from reference_pages import PAGES, format_table
from result_tables import build_result_tables

from local_dynamics.alternative_models.abalone import ABALONE_PARAMETERS, fit_parameters
from local_dynamics.parameters import HOLLING_TYPES, Parameter, get_parameter_table
from maps.variables import MAPS, SERIES, STATIC_MAPS
from spatial.parameters import ASSUMED_PARAMETERS

DOCS = Path(__file__).parents[1] / "docs"


def format_range(bounds: tuple[float, float]) -> str:
    return " to ".join(f"{bound:.6g}" for bound in dict.fromkeys(bounds))


def format_parameter_row(name: str, item: Parameter) -> list[str]:
    default_text = format_range(item.default_range) + (", by reef" if item.per_reef else "")
    return [f"`{name}`", item.description, item.unit, f"{item.estimate:g}", default_text, format_range(item.limits)]


@cache
def build_tables() -> dict[str, str]:
    predation = [
        [
            kind,
            *(
                f"{p.estimate:g} ({format_range(p.default_range)})"
                for p in map(get_parameter_table(kind).__getitem__, ("attack", "saturation"))
            ),
        ]
        for kind in HOLLING_TYPES
    ]
    return build_result_tables() | {
        "published": format_table(
            "Name,Meaning,Unit,Estimate,Default,Allowed",
            [format_parameter_row(*pair) for pair in get_parameter_table().items()],
        ),
        "predation": format_table("Type,`attack`,`saturation`", predation),
        "assumed": format_table(
            "Name,Meaning,Unit,Default,Allowed",
            [
                [f"`{n}`", p.description, p.unit, format_range(p.default_range), format_range(p.limits)]
                for n, p in ASSUMED_PARAMETERS.items()
            ],
        ),
        "abalone": format_table(
            "Name,Meaning,Value,Source",
            [
                [f"`{n}`", v.description, f"{fit_parameters()[n]:.{3 if v.source == 'fitted' else 6}g}", v.source]
                for n, v in ABALONE_PARAMETERS.items()
            ],
        ),
        "maps": format_table(
            "File,Holds,Bands",
            [
                [
                    f"`{name}{'_YEAR' if name in MAPS else ''}.tif`",
                    kind.title,
                    "mean, 5th and 95th percentiles" if kind.has_percentiles else "one",
                ]
                for name, kind in (MAPS | STATIC_MAPS).items()
            ],
        ),
        "series": format_table(
            "Column,Holds,Percentiles",
            [[f"`{name}`", kind.title, "yes" if kind.has_percentiles else ""] for name, kind in SERIES.items()],
        ),
    }


def replace_tables(text: str) -> str:
    tables_by_name = build_tables()
    return re.sub(
        r"(?s)(<!-- table: (\w+) -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}{tables_by_name[m[2]]}\n{m[3]}", text
    )


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        page.write_text(replace_tables(page.read_text("utf-8")), "utf-8")
    for name, render in PAGES.items():
        (DOCS / "reference" / name).write_text(render(), "utf-8")
