"""A small smooth basis for a static curve on each input: natural cubic splines through knots that the record sets."""

import itertools

import numpy as np

import sysidkit as sk

_LEAST_GAP = 0.06  # Of the input's range. Closer knots would bend the curve to fit the noise on one level.

Knots = tuple[tuple[float, ...], ...]


def knots_for(values: sk.Array, terms: int) -> tuple[float, ...]:
    """Both edges of an input's range, and up to `terms` of its own values in between, closest where it dwells."""
    low = float(values.min())
    high = float(values.max())
    shares = np.arange(1, terms + 1) / (terms + 1)
    targets = (np.quantile(values, shares) + low + shares * (high - low)) / 2
    gap = _LEAST_GAP * (high - low)
    knots = [low]
    inner = values[(values > low + gap) & (values < high - gap)]
    for target in targets if len(inner) else ():
        nearest = float(inner[np.abs(inner - target).argmin()])
        if nearest > knots[-1] + gap:
            knots.append(nearest)
    return (*knots, high)


def bumps(values: sk.Array, knots: tuple[float, ...]) -> sk.Array:
    """For each inner knot, the natural cubic spline that is 1 there and 0 at all others, as (samples, inner knots).

    Outside the knots they are 0, so a curve goes on along the straight line through its two ends.
    """
    inner = len(knots) - 2
    if inner < 1:
        return np.empty((len(values), 0))
    points = np.array(knots)
    widths = np.diff(points)
    heights = np.eye(inner + 2)[:, 1:-1]
    system = np.diag(2 * (widths[:-1] + widths[1:])) + np.diag(widths[1:-1], 1) + np.diag(widths[1:-1], -1)
    bends = np.zeros(heights.shape)  # Second derivatives at the knots.
    bends[1:-1] = np.linalg.solve(system, 6 * np.diff(np.diff(heights, axis=0) / widths[:, None], axis=0))
    piece = np.clip(np.searchsorted(points, values) - 1, 0, inner)
    ahead = np.clip((values - points[piece]) / widths[piece], 0, 1)[:, None]
    behind = 1 - ahead
    straight = behind * heights[piece] + ahead * heights[piece + 1]
    curved = (behind**3 - behind) * bends[piece] + (ahead**3 - ahead) * bends[piece + 1]
    return straight + curved * widths[piece, None] ** 2 / 6


def curve_formulas(knots: Knots) -> list[str]:
    """The columns of `curve_features` as formulas, for export. A bump is one cubic between each two knots."""
    from scipy.interpolate import CubicSpline  # Slow to import, and only an export needs it.

    formulas = [f"u[{index}]" for index in range(len(knots))]
    for index, points in enumerate(knots):
        for heights in np.eye(len(points))[1:-1]:
            cubics = CubicSpline(points, heights, bc_type="natural").c.T.tolist()
            formula = f"0 if u[{index}] <= {points[0]!r} else "
            for (start, end), (third, second, first, height) in zip(itertools.pairwise(points), cubics, strict=True):
                past = f"(u[{index}] - {start!r})"
                cubic = f"{height!r} + {past} * ({first!r} + {past} * ({second!r} + {past} * {third!r}))"
                formula += f"{cubic} if u[{index}] < {end!r} else "
            formulas.append(formula + "0")
    return formulas


def curve_features(u: sk.Array, knots: Knots) -> sk.Array:
    """The inputs, and then each input's `bumps`."""
    if not any(len(points) > 2 for points in knots):
        return u
    return np.hstack([u, *(bumps(values, points) for values, points in zip(u.T, knots, strict=True))])
