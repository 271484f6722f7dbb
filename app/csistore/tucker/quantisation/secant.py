"""Finding the coarsest level that meets a goal."""

import math
from collections.abc import Callable

# Errors grow about as this power of the level, which is a squared step.
SLOPE = 0.45

_CLOSE = 0.92  # an error between this share of the goal and the goal ends the search
_LONGEST_STEP = math.log(1e4)


def coarsest(
    error_at: Callable[[float], float], goal: float, start: float, trials: int
) -> float | None:
    """The largest level tried whose error is within the goal, or None if there is none.

    A *level* is a squared quantisation step. This is the secant method on the logarithms of level
    and error, with bisection wherever it would leave the bracket between a good and a bad level.
    """
    aim = math.log(goal * (1 + _CLOSE) / 2)
    good, bad = -math.inf, math.inf
    level, slope, previous = math.log(start), SLOPE, None
    for _ in range(trials):
        error = error_at(math.exp(level))
        good, bad = (level, bad) if error <= goal else (good, level)
        if _CLOSE * goal <= error <= goal or bad - good < 0.05:
            break
        reached = math.log(max(error, 1e-12))
        if previous:
            slope = min(max((reached - previous[1]) / (level - previous[0]), 0.1), 1.5)
        previous = level, reached
        level += min(max((aim - reached) / slope, -_LONGEST_STEP), _LONGEST_STEP)
        if not good < level < bad:
            level = (good + bad) / 2
        if not math.isfinite(level):
            break
    return math.exp(good) if math.isfinite(good) else None
