"""Parsers for the numbers, angles and dates in table cells."""

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

from dateutil import parser as date_parser

from habitats.errors import InputError, emit_warning, log_read_detail
from habitats.io.text import normalise_label

_GROUPED_INTEGER_TEMPLATE = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FOOTNOTE_MARK = re.compile(r"(?<=\d)\s*(?:[*†‡¹²³⁴]+|[(\[][a-z][)\]])$")
_ANGLE_COMPONENT = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?)\s*{_ANGLE_COMPONENT}\s*(?:[°º˚:d]|deg)?\s*(?:(?<![\d.,]){_ANGLE_COMPONENT}\s*['′’:m]?\s*"
    rf"(?:(?<![\d.,]){_ANGLE_COMPONENT}\s*(?:[\"″”]|''|′′)?\s*)?)?([NSEW]?)"
)
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?(e[-+][0-9]{2})?")


def strip_footnote_mark(text: str) -> str:
    """Remove surrounding whitespace and any footnote mark that follows a final digit."""
    return _FOOTNOTE_MARK.sub("", text.strip())


def _strip_number_formatting(text: str) -> str:
    """Remove footnote marks and thousands-grouping spaces and apostrophes, and normalise the minus sign."""
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", strip_footnote_mark(text).lstrip("'")).replace("−", "-")


def parse_number(cell: Any, decimal: str) -> float:
    """Parse `cell` with the decimal mark `decimal` ("." or ","), or raise ValueError."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    thousands_separator = "," if decimal == "." else "."
    integer_part, mark, fraction = _strip_number_formatting(str(cell)).partition(decimal)
    if re.fullmatch(_GROUPED_INTEGER_TEMPLATE.format(thousands_separator), integer_part):
        integer_part = integer_part.replace(thousands_separator, "")
    text = f"{integer_part}.{fraction}" if mark else integer_part
    if thousands_separator in integer_part or not _NUMBER.fullmatch(text):
        raise ValueError(f"is not a number with the decimal mark {decimal!r}. Correct it")
    return float(text)


def infer_decimal_mark(cells: Sequence[Any], low: float, high: float, separator: str) -> str:
    """Infer the decimal mark of a column whose values lie in [`low`, `high`].

    Args:
        separator: The file's field delimiter. A semicolon makes "1.234" ambiguous too.

    Raises:
        ValueError: The mark could be a thousands separator. The argument is the first ambiguous cell.
    """
    texts = [_strip_number_formatting(cell) for cell in cells if isinstance(cell, str)]
    punctuated = [text for text in texts if re.fullmatch(r"[-+\deE]*[.,][-+\deE.,]*", text)]
    for text in punctuated:
        last_mark = re.findall("[.,]", text)[-1]
        if not re.fullmatch(_GROUPED_INTEGER_TEMPLATE.format(last_mark), text):
            return last_mark
        if text.count(last_mark) > 1:
            return "," if last_mark == "." else "."
        if not low <= int(text.replace(last_mark, "")) <= high:  # out of range if read as a thousands separator
            return last_mark
    ambiguous = [text for text in punctuated if "," in text or separator == ";"]
    if ambiguous:
        raise ValueError(ambiguous[0])
    return "."


def parse_degrees(cell: Any, hemispheres: str) -> float:
    """Parse decimal degrees, or degrees, minutes and seconds. `hemispheres` is "EW" or "NS"."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    text = normalise_label(cell).lstrip("'").replace("−", "-").replace("–", "-")
    if _NUMBER.fullmatch(text):
        return float(text)
    if not (match := _ANGLE.fullmatch(text)):
        raise ValueError("is not an angle. Write it as -41.9 or 41°54'S")
    prefix, *parts, suffix = match.groups()
    integer_degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    hemisphere = (prefix + suffix).lstrip("+-")
    if hemisphere not in ("", *hemispheres):
        raise ValueError(f"is not {' or '.join(hemispheres)}. Check which is the longitude")
    if (
        max(minutes, seconds) >= 60
        or (parts[1] and integer_degrees % 1)
        or (prefix == "-" and hemisphere in ("N", "E"))
    ):
        raise ValueError("is not an angle. Check its minutes, seconds and sign")
    sign = -1 if prefix == "-" or hemisphere in ("S", "W") else 1
    return (integer_degrees + minutes / 60 + seconds / 3600) * sign


def is_plain_numeric_column(cells: list[Any]) -> bool:
    """Return whether all `cells` are machine-formatted numbers, and one proves "." to be the decimal mark.

    Such a column is converted in one vectorised step, which matters for a fit's thousands of draws.
    """
    if not all(isinstance(cell, str) and _PLAIN_NUMBER.fullmatch(cell) for cell in cells):
        return False
    return any("." in cell and len(cell.partition(".")[2]) != 3 for cell in cells)


_SEASON = re.compile(r"(\d{4})\s*[/\-–_]\s*(\d{2}|\d{4})")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.\-](\d{1,2})[/.\-](\d{4}|\d{2})\b")
_TWO_DIGIT_YEAR_DATE = re.compile(
    r"(\d{1,2}[/.\- ](?:\d{1,2}|[^\W\d]+)[/.\- ]|[^\W\d]+[- ](?:\d{1,2},? )?)(\d{2})(?=$|[ T]\d+:)"
)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?", re.IGNORECASE)
_ISO_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d[^/]*)/[\d:TZ+-]+")  # counts as its first day
_MONTH_BY_NAME = {name.lower(): index for index, name in enumerate(calendar.month_name) if name}
_EXCEL_EPOCH = date(1899, 12, 30)
_TWO_DIGIT_YEAR_PIVOT = 39  # 39 is 2039, and 40 is 1940


def parse_year(cell: Any) -> int:
    """Parse a year, or raise ValueError. A season such as 2016/17 gives its first year."""
    text = strip_footnote_mark(normalise_label(cell)).lstrip("'")
    season = _SEASON.fullmatch(text)
    if season and str(int(season[1]) + 1).endswith(season[2]):
        return int(season[1])
    if not re.fullmatch(r"[12]\d{3}([.,]0+)?", text):
        raise ValueError("is not a year. Write it as 2016 or 2016/17")
    return int(text[:4])


def parse_month(cell: Any) -> int:
    """Parse a month from 1 to 12, or its English name or abbreviation, or raise ValueError."""
    text = normalise_label(cell).lower().rstrip(".")
    matches = [
        month_of_year for name, month_of_year in _MONTH_BY_NAME.items() if len(text) > 2 and name.startswith(text)
    ]
    if matches or (text.isdecimal() and 1 <= int(text) <= 12):
        return matches[0] if matches else int(text)
    raise ValueError("is not a month. Write it as 8 or August")


def can_parse(parse: Callable[[Any], Any], cell: Any) -> bool:
    """Return whether `parse(cell)` succeeds without raising ValueError."""
    try:
        parse(cell)
    except ValueError:
        return False
    return True


def is_time_of_day(cell: Any) -> bool:
    """Return whether `cell` could be a time without a date, such as 14:30, 1430 or a fraction of a day."""
    text = normalise_label(cell)
    time_match = _TIME_OF_DAY.fullmatch(text) or re.fullmatch(r"0?\.\d+|\d{1,4}", text)
    return isinstance(cell, time | timedelta) or bool(time_match)


def build_date_parser(cells: Sequence[Any], day_first: bool | None, file_name: str) -> Callable[[Any], date]:
    """Infer the date format of a column of `cells`, and return a function that parses one cell.

    Args:
        day_first: Whether the day precedes the month, or None to infer the order from `cells`.
    """
    texts = [
        normalise_label(cell).lstrip("'") for cell in cells if normalise_label(cell) and not isinstance(cell, date)
    ]
    if texts and all(re.fullmatch(r"\d+(\.\d+)?", text) for text in texts):
        parse = _build_numeric_date_parser(texts, file_name)
    else:
        parse = _build_text_date_parser(texts, day_first, file_name)
        native_dates = [cell for cell in cells if isinstance(cell, date)]
        if native_dates and max(value.day for value in native_dates) <= 12 and any(map(_DAY_AND_MONTH.match, texts)):
            emit_warning(
                f"{file_name} mixes dates with text that looks like dates. A spreadsheet may have "
                "swapped day and month in the former. Check them."
            )

    def parse_cell(cell: Any) -> date:
        if isinstance(cell, date):
            return cell.date() if isinstance(cell, datetime) else cell
        return parse(normalise_label(cell).lstrip("'"))

    return parse_cell


def _build_numeric_date_parser(texts: list[str], file_name: str) -> Callable[[str], date]:
    def build_digit_parser(date_format: str, length: int) -> Callable[[str], date]:
        def parse(text: str) -> date:
            parsed = datetime.strptime(text[:length], date_format).date()
            if not 1800 < parsed.year < 2300:
                raise ValueError
            return parsed

        return parse

    def parse_decimal_year(text: str) -> date:
        return date(int(float(text)), 1, 1) + timedelta(float(text) % 1 * 365)

    def parse_excel_serial(text: str) -> date:
        return _EXCEL_EPOCH + timedelta(int(float(text)))

    digit_counts = {len(text.partition(".")[0]) for text in texts}
    is_integer = "." not in "".join(texts)
    formats: dict[str, tuple[bool, Callable[[str], date]]] = {
        "yyyymmdd": (digit_counts in ({8}, {10}, {12}, {14}), build_digit_parser("%Y%m%d", 8)),
        "yyyyddd": (digit_counts == {7} and is_integer, build_digit_parser("%Y%j", 7)),
        "yyyymm": (digit_counts == {6} and is_integer, build_digit_parser("%Y%m", 6)),
        "spreadsheet serials, days from 1900": (digit_counts == {5}, parse_excel_serial),
        # With two decimals or fewer, 2017.08 could as well be August.
        "decimal years": (digit_counts == {4} and max(map(len, texts)) > 7, parse_decimal_year),
    }
    for format_name, (is_applicable, parse) in formats.items():
        if is_applicable and all(can_parse(parse, text) for text in texts):
            log_read_detail(f"{file_name}: dates such as {texts[0]} are read as {format_name}.")
            return parse
    raise InputError(f"{file_name}: numbers such as {texts[0]} are not dates. Write them as 2016-08-31.")


def _build_text_date_parser(texts: list[str], day_first: bool | None, file_name: str) -> Callable[[str], date]:
    if day_first is None:
        matches = [match for match in map(_DAY_AND_MONTH.match, texts) if match]
        day_first, month_first = (any(int(match[group]) > 12 for match in matches) for group in (1, 2))
        ambiguous_dates = [match[0] for match in matches if int(match[1]) != int(match[2])]
        if ambiguous_dates and day_first == month_first:
            raise InputError(
                f"{file_name}: the dates, such as {ambiguous_dates[0]!r}, do not show whether day or month "
                "comes first. Set day_first = true or false."
            )
    if two_digit_year_dates := [text for text in texts if _TWO_DIGIT_YEAR_DATE.match(text)]:
        report = (
            log_read_detail if re.search(r"\d.*\D\d\d", two_digit_year_dates[0]) else emit_warning
        )  # Aug-17 could be a day
        report(
            f"{file_name}: in dates such as {two_digit_year_dates[0]!r}, "
            "the last digits are read as a year, 1940 to 2039."
        )

    def expand_year(match: re.Match[str]) -> str:
        return f"{match[1]}{20 if int(match[2]) <= _TWO_DIGIT_YEAR_PIVOT else 19}{match[2]}"

    def parse(text: str) -> date:
        if interval := _ISO_INTERVAL.fullmatch(text):
            text = interval[1]
        if match := _TWO_DIGIT_YEAR_DATE.match(text):
            text = expand_year(match) + text[match.end() :]
        is_day_first = day_first and not re.match(r"\d{4}", text)
        try:
            # Parse with two different defaults: the results differ if the year or month is missing.
            first, second = (
                date_parser.parse(text, default=default, dayfirst=is_day_first, ignoretz=True).date()
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 1))
            )
        except ValueError, OverflowError:
            raise ValueError("is not a date. Write it as 2016-08-31") from None
        if first != second or not re.search(r"(?<!\d)(\d{4}|\d{8})(?!\d)", text):
            raise ValueError("lacks a month or a year. Write it as 2016-08-31")
        return first

    return parse
