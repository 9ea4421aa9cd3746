import numpy as np
import pytest

from dtgv_cli.report.drawing import draw_scale_bar, new_figure, place_axes, show_image


@pytest.mark.parametrize(("pixel_size_um", "label", "pixels"), [(0.1, "5 µm", 50), (None, "50 pixels", 50)])
def test_the_bar_is_as_long_as_it_says(pixel_size_um, label, pixels):
    with new_figure(300, 300) as figure:
        axes = place_axes(figure, 0, 0, 300, 300)
        show_image(axes, np.zeros((30, 30)), (0, 1), "", (300, 300))
        draw_scale_bar(axes, pixel_size_um)
        (bar,), (text,) = axes.lines, axes.texts
        assert (text.get_text(), bar.get_window_extent().width) == (label, pytest.approx(pixels))
