"""The manual's reference pages, made from the public functions, the commands and the schema."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer.main

import kelpcast
from kelpcast.cli import app
from kelpcast.scenario.schema import Scenario

_GENERATED_NOTICE = "This page is made from the code by `scripts/update_docs.py`."
_BOUNDS = {"minimum": "from", "exclusiveMinimum": "above", "maximum": "to", "exclusiveMaximum": "below"}
_TYPE_NAMES = {"string": "text", "integer": "whole number", "boolean": "true or false", "object": "table"}
_PARAMETER_SECTIONS = {"Parameters", "HypothesisParameters", "UsualParameters"}


def format_table(header: str | list[str], rows: list[list[str]]) -> str:
    titles = header.split(",") if isinstance(header, str) else header
    return "\n".join(f"| {' | '.join(row)} |" for row in [titles, ["---"] * len(titles), *rows])


def _escape_cell(text: object) -> str:
    return " ".join(str(text).split()).replace("|", "\\|")


def render_functions_page() -> str:
    parts = [
        "# Python functions",
        f"{_GENERATED_NOTICE} [Using kelpcast from Python](../python.md) says what they share.",
    ]
    for name in (n for n in kelpcast.__all__ if inspect.isfunction(getattr(kelpcast, n))):
        function = getattr(kelpcast, name)
        summary, arguments, returns, _ = re.split(r"\n\n\w+\n-{5,}\n", function.__doc__)
        meanings = dict(re.findall(r"(?m)^(\w+)\n((?: {4}.*\n?)+)", arguments))
        rows = [
            [
                f"`{parameter.name}`",
                "" if parameter.default is parameter.empty else f"`{parameter.default!r}`",
                _escape_cell(meanings[parameter.name]),
            ]
            for parameter in inspect.signature(function).parameters.values()
        ]
        return_type, _, return_description = returns.partition("\n")
        parts += [f"## kelpcast.{name}", summary, format_table("Argument,Default,Meaning", rows)]
        parts.append(f"The result is of class `{return_type}`. {_escape_cell(return_description)}")
    return "\n\n".join(parts) + "\n"


def _format_usage(argument: Any) -> str:
    flag = argument.opts[0] if argument.opts[0].startswith("-") else ""
    return _escape_cell(f"{flag} {argument.metavar or ''}") or argument.name.upper()


def _iter_command_sections(command: Any, command_path: tuple[str, ...]) -> Iterator[str]:
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _iter_command_sections(subcommand, (*command_path, name))
    if not hasattr(command, "commands"):
        rows = [
            [
                f"`{_format_usage(parameter)}`",
                "required"
                if parameter.required
                else ""
                if parameter.default in (None, False)
                else f"`{parameter.default}`",
                _escape_cell(getattr(parameter, "help", "") or ""),
            ]
            for parameter in command.params
        ]
        yield from (f"## {' '.join(command_path)}", command.help, format_table("Argument,Default,Meaning", rows))


def render_commands_page() -> str:
    introduction = (
        f"{_GENERATED_NOTICE} Bad input exits with 2, a file that cannot be written with 1, and Ctrl-C with "
        "130. `kelpcast --version` gives the version."
    )
    return (
        "\n\n".join(["# Commands", introduction, *_iter_command_sections(typer.main.get_command(app), ("kelpcast",))])
        + "\n"
    )


def _describe_type(field: dict[str, Any], sections: list[str]) -> str:
    """Describe the values that the JSON schema `field` accepts, appending any section it references to `sections`."""
    if "anyOf" in field:
        return " or ".join(
            _describe_type(variant, sections) for variant in field["anyOf"] if variant.get("type") != "null"
        )
    if name := field.get("$ref", "").rpartition("/")[2]:
        if name in _PARAMETER_SECTIONS:
            return "a table of [parameters](../parameters.md)"
        if name not in sections:
            sections.append(name)
        return f"[{_format_title(name)}](#{_format_title(name).lower().replace(' ', '-')})"
    if choices := field.get("enum") or [field["const"]] if "enum" in field or "const" in field else None:
        return " or ".join(f'`"{choice}"`' for choice in choices)
    if field.get("type") == "array":
        return f"list of {_describe_type(field.get('items', {}), sections)}"
    kind = "file" if field.get("format") == "path" else field["type"]
    bounds = [f"{word} {field[key]:,g}" for key, word in _BOUNDS.items() if key in field]
    return " ".join([_TYPE_NAMES.get(kind, kind), *bounds])


def _format_title(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).capitalize().replace("Tac", "TAC")


def render_keys_page() -> str:
    json_schema = Scenario.model_json_schema()
    parts = [
        "# Every scenario key",
        f"{_GENERATED_NOTICE} [The scenario file](../scenario.md) says what the keys mean.",
    ]
    sections, definitions = ["Scenario"], json_schema["$defs"] | {"Scenario": json_schema}
    for name in sections:  # _describe_type appends to it during the loop
        rows = []
        for key, field in definitions[name]["properties"].items():
            default = field.get("default")
            default_text = "" if default in (None, []) or isinstance(default, dict) else f"`{default}`"
            default_text = default_text.lower() if isinstance(default, bool) else default_text
            is_required = key in definitions[name].get("required", ()) and (name, key) != ("Scenario", "name")
            rows.append([f"`{key}`", _describe_type(field, sections), "required" if is_required else default_text])
        parts += [f"## {_format_title(name)}", format_table("Key,Takes,Default", rows)]
    return "\n\n".join(parts) + "\n"


PAGES = {"functions.md": render_functions_page, "commands.md": render_commands_page, "keys.md": render_keys_page}
