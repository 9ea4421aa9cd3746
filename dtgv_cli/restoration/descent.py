"""Finds the least of a costly function of one positive number with few evaluations."""

import math
from collections.abc import Callable


def descend(score: Callable[[float], float], start: float, factor: float, low: float, high: float) -> float:
    """Step downhill by `factor`, trying smaller values first, then take the vertex of a parabola in the logarithm.

    Where the function still falls at `low` or `high`, that bound itself is returned.
    """
    start = min(max(start, low), high)
    scores = {start: score(start)}
    best = start
    for step in (1 / factor, factor):
        while (value := min(max(best * step, low), high)) != best:
            scores[value] = score(value)
            if not scores[value] < scores[best]:
                break
            best = value
        if best != start:
            break
    values = sorted(scores)
    at = values.index(best)
    if at in (0, len(values) - 1):
        return best
    (left, left_rise), (right, right_rise) = (
        (math.log(v / best), scores[v] - scores[best]) for v in values[at - 1 : at + 2 : 2]
    )
    bend = left_rise * right - right_rise * left
    return best * math.exp((left_rise * right**2 - right_rise * left**2) / (2 * bend)) if bend > 0 else best
