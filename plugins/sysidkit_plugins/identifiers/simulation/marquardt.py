"""Levenberg and Marquardt's method."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

import sysidkit as sk
from sysidkit_plugins.identifiers.simulation.criterion import Criterion, Point

_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-13  # Just above rounding. The changes of basis are flat, so some is always needed.
_MOST_DAMPING = 1e8  # If a step this short gains nothing, only rounding is left.
_QUIET_STEPS = 3  # In a row that gain less than the tolerance. One or two may just be damped too much.


def climb(criterion: Criterion, tolerance: float) -> Iterator[Point]:
    """Ever better points, until they gain less than `tolerance` nats."""
    point, damping = criterion.start, _FIRST_DAMPING
    yield point  # Its covariances are solved for, so it is already better than the start.
    quiet = 0
    while quiet < _QUIET_STEPS:
        slope, curvature = criterion.linearise(point)
        if not np.isfinite(curvature).all():
            raise sk.NumericalError("The gradient is not finite.")
        if not slope.any():
            return
        scale = np.diag(curvature.diagonal() + 1e-10 * curvature.diagonal().max())
        growth = 2.0
        while True:
            _, step, failed = lapack.dposv(curvature + damping * scale, slope)
            new = None if failed else criterion.moved(point, step)
            if new is not None and new.value > point.value:
                break
            damping *= growth
            growth *= 2
            if damping > _MOST_DAMPING:
                return
        # Nielsen's rule: the closer the gain came to the quadratic model's promise, the less damping is needed.
        promised = step @ (slope - curvature @ step / 2)
        gain = new.value - point.value
        ratio = gain / promised
        damping = max(damping * max(0.1, 1 - (2 * ratio - 1) ** 3), _LEAST_DAMPING)
        quiet = quiet + 1 if gain < tolerance else 0
        point = new
        yield point
