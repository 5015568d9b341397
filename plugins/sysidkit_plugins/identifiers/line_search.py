"""How far to go along a direction. scipy's line search cannot back off from an invalid model."""

import sysidkit as sk

_ENOUGH = 1e-4  # The share of the gain that the slope promises which a step must deliver: Armijo's rule.
_STILL_STEEP = 0.9  # A step that leaves this share of the slope was too short.
_MOST_TRIALS = 30
_STRETCH = 4
_LONGEST = 1e4


def line_search(objective: sk.Objective, point: sk.Point, direction: sk.Array) -> sk.Point | None:
    """A step with enough gain, stretched while the slope stays steep. None if even a tiny step gains nothing."""
    assert point.gradient is not None
    slope = float(point.gradient @ direction)
    if not slope > 0:
        return None
    size = 1.0
    for _ in range(_MOST_TRIALS):
        new = objective.evaluate(point.vector + size * direction, gradient=True)
        gain = new.value - point.value
        promised = size * slope
        if gain > _ENOUGH * promised:
            break
        top_of_parabola = promised / (2 * (promised - gain))
        size *= min(0.5, max(0.1, top_of_parabola))
    else:
        return None
    while 1 <= size < _LONGEST and new.gradient is not None and new.gradient @ direction > _STILL_STEEP * slope:
        size *= _STRETCH
        further = objective.evaluate(point.vector + size * direction, gradient=True)
        if not further.value > new.value:
            break
        new = further
    return new
