"""One warning for characters that the figures' font lacks, in place of matplotlib's warning for each."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from habitats import errors

_MATPLOTLIB_WARNING = r"Glyph \d+ .* missing from|Matplotlib currently does not support"
_MISSING_GLYPHS: ContextVar[set[str] | None] = ContextVar("missing_glyphs", default=None)


@contextmanager
def report_missing_glyphs(warn: Callable[[str], None] = errors.emit_warning) -> Iterator[set[str]]:
    """Yield a set of characters to add to. The outermost context passes one message about them to `warn`."""
    if (characters := _MISSING_GLYPHS.get()) is not None:
        yield characters
        return
    token = _MISSING_GLYPHS.set(characters := set())
    try:
        yield characters
    finally:
        _MISSING_GLYPHS.reset(token)
    if characters:
        warn(
            f"The figures' font has no glyph for {errors.format_item_list(sorted(characters))}, so figures show a box "
            "for each. Tables and text are not affected. Set font.family in matplotlibrc to a font that has them."
        )


@contextmanager
def capture_glyph_warnings() -> Iterator[None]:
    """Pass matplotlib's glyph warnings to `report_missing_glyphs`, and reissue all other warnings."""
    with report_missing_glyphs() as characters:
        with warnings.catch_warnings(record=True) as records:
            warnings.filterwarnings("always", _MATPLOTLIB_WARNING)
            yield
        for record in records:
            if match := re.match(r"Glyph (\d+) ", str(record.message)):
                characters.add(chr(int(match[1])))
            elif not re.match(_MATPLOTLIB_WARNING, str(record.message)):
                warnings.warn_explicit(record.message, record.category, record.filename, record.lineno)
