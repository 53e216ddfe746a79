"""Input errors, and the collection of validation messages so that all of them are reported together."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# Set by the command line, so that one message template serves both it and the Python API.
FORMAT_OPTIONS_AS_FLAGS = ContextVar("as_flags", default=False)


def format_option(keyword: str, value: object = None) -> str:
    """Format an argument for the current interface: `tac=160` in Python, `--tac 160` on the command line."""
    if not FORMAT_OPTIONS_AS_FLAGS.get():
        return keyword if value is None else f"{keyword}={value}"
    flag = "--" + keyword.rstrip("_").replace("_", "-")
    return flag if value is None or value is True else f"{flag} {value}"


class InputError(ValueError):
    """Invalid input. Each message in `problems` names the file or key, the cause and how to correct it."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class TableRegion(NamedTuple):
    """The cells of one sheet that were read, as zero-based indices. `rows` starts with the header."""

    source: Any  # the TableFile
    sheet: str
    separator: str
    is_transposed: bool
    rows: list[int]
    columns: list[int]
    filter_columns: list[int]
    caption_rows: list[int]


@dataclass
class ValidationMessages:
    """The messages collected while inputs are read and validated.

    Attributes:
        errors: Problems that prevent a run.
        warnings: Reasons to doubt the results.
        notes: Decisions made on the user's behalf.
        read_log: How each file was interpreted, shown on request.
        table_regions: The cells that were read from each table.
    """

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    read_log: list[str] = field(default_factory=list)
    table_regions: list[TableRegion] = field(default_factory=list)

    @contextmanager
    def collect_errors_for_key(self, key: str) -> Iterator[None]:
        """Record and suppress an InputError, prefixed with scenario key `key`. Also capture messages."""
        try:
            with self.capture_messages():
                yield
        except InputError as error:
            self.errors += [f"{key}: {problem}" for problem in error.problems]

    @contextmanager
    def collect_errors(self) -> Iterator[None]:
        """Record an InputError unchanged and suppress it, so that validation can continue."""
        try:
            yield
        except InputError as error:
            self.errors += error.problems

    @contextmanager
    def capture_messages(self) -> Iterator[None]:
        """Capture the messages passed to `log_read_detail` and `emit_warning` inside the context."""
        token = _ACTIVE_MESSAGES.set(self)
        try:
            yield
        finally:
            _ACTIVE_MESSAGES.reset(token)


_ACTIVE_MESSAGES: ContextVar[ValidationMessages | None] = ContextVar("listening", default=None)


def log_read_detail(text: str) -> None:
    """Record how an input was interpreted, if messages are being captured."""
    if (messages := _ACTIVE_MESSAGES.get()) and text not in messages.read_log:
        messages.read_log.append(text)


def record_region(region: TableRegion) -> None:
    """Record the cells that were read from a table, if messages are being captured."""
    if (messages := _ACTIVE_MESSAGES.get()) and region not in messages.table_regions:
        messages.table_regions.append(region)


def emit_warning(text: str) -> None:
    """Record a warning, or issue a Python warning if messages are not being captured."""
    if not (messages := _ACTIVE_MESSAGES.get()):
        warnings.warn(text, stacklevel=2)
    elif text not in messages.warnings:
        messages.warnings.append(text)


def format_item_list(items: Iterable[object], max_count: int = 8) -> str:
    """Join the reprs of up to `max_count` items, followed by a count of those omitted."""
    names = [repr(item) for item in items]
    suffix = f" and {len(names) - max_count} more" if len(names) > max_count else ""
    return ", ".join(names[:max_count]) + suffix


def suggest_choice(name: str, choices: Iterable[str]) -> str:
    """Return a hint for a `name` that is not in `choices`: the closest match, or else the list of choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close_matches = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if close_matches:
        return f"Did you mean {by_lower_case[close_matches[0]]!r}?"
    return f"Choose from {format_item_list(by_lower_case.values(), 20)}."


def match_name_case(name: str, valid_names: Iterable[str]) -> str:
    """Return the unique case-insensitive match for `name` in `valid_names`, or else `name` itself."""
    matches = [candidate for candidate in valid_names if candidate.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else name


def find_name(requested_name: str, names: Iterable[str], error_prefix: str) -> str:
    """Return the case-insensitive match for `requested_name` in `names`, or raise InputError."""
    names = list(names)
    if (name := match_name_case(requested_name, names)) not in names:
        hint = suggest_choice(requested_name, names) if names else "It has none."
        raise InputError(f"{error_prefix} {requested_name!r}. {hint}")
    return name
