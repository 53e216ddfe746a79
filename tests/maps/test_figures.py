import pytest

from maps import figures


@pytest.mark.parametrize("width_in", [4, 6.5, 14])
def test_long_footnote_wraps_to_figure_width(width_in):
    sentence = "Sobol, 128 samples per factor. Reef is drawn in 2 km squares, at $5 and $6 a Hectare. "
    figure = figures.add_footnote(figures.create_figure(width_in, 5), 6 * sentence)
    figure.draw_without_rendering()
    (note,) = figure.texts
    assert 0.8 < note.get_window_extent().x1 / figure.bbox.x1 < 1
