from io import BytesIO

import pytest

from kelpcast.execution.output_directory import NO_DESTINATION, open_output
from maps import figures


def test_missing_glyphs_give_one_warning_for_a_command():
    with pytest.warns(UserWarning) as records, open_output(NO_DESTINATION, None):
        for title in "海", "海藻":
            figure = figures.create_figure(3, 2, title)
            figure.subplots()
            figures.save_png(figure, BytesIO())
    assert [str(record.message)[:43] for record in records] == ["The figures' font has no glyph for '海', '藻'"]
