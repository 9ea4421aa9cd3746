"""The colours in which a stack's channels are shown, and their merge."""

from collections.abc import Sequence

import numpy as np

from dtgv_cli.io.images.metadata import RGB_COLOURS, USUAL_COLOURS, Colour
from dtgv_cli.io.images.series import Series

GREY = (255, 255, 255)


def channel_colours(series: Series) -> list[Colour]:
    """The file's own, if they tell the channels apart."""
    count, own = series.channel_count, series.look.channel_colours
    if series.look.rgb and count == len(RGB_COLOURS):
        return list(RGB_COLOURS)
    if len(own) == len(set(own)) == count and all(map(any, own)):
        return list(own)
    return [USUAL_COLOURS[channel % len(USUAL_COLOURS)] for channel in range(count)] if count > 1 else [GREY]


def merged(views: Sequence[np.ndarray], limits: Sequence[tuple[float, float]], colours: Sequence[Colour]) -> np.ndarray:
    """The sum of the views, each from black to its colour between its limits, as RGB from 0 to 1."""
    total = np.zeros((*views[0].shape, 3))
    for view, own, colour in zip(views, limits, colours, strict=True):
        total += np.nan_to_num(np.interp(view, own, (0, 1)))[..., None] * colour
    return np.minimum(total / 255, 1)
