"""The slopes of a model's arrays along its parameters, by differences whose steps suit each parameter."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import NumericalError
from sysidkit.interfaces.parameter import Declaration

_STEP = 1e-5  # Of a parameter's size: about the cube root of the rounding unit, which is best for central differences.
_SIZES = (1e-16, 1e-12, 1e-8, 1e-4, 1.0)  # What the size may be of a parameter that is far smaller than that.
_WORTH_TRYING = 1e3  # A size is tried if it is this many times the parameter's own.
_AGREEMENT = 1e-7  # Two slopes are the same to this share, beyond their rounding.
_STEADY = 0.01  # A slope that changes this little with its step, against its gap to another, is the better one.
_ROUNDING = 8 * np.finfo(float).eps


def pulled_back(
    arrays: Callable[[dict[str, Array]], Array],
    slope: Array,
    parameters: Mapping[str, Array],
    declared: Mapping[str, Declaration],
) -> dict[str, Array]:
    """The gradient of `slope @ arrays(changes)` for each parameter. `arrays` takes the parameters that change."""
    result = {}
    for name, value in parameters.items():
        item = declared[name]
        gradient = np.zeros(np.shape(value))
        for index in np.ndindex(gradient.shape):
            if item.covariance and index[1] > index[0]:
                continue
            entries = {index, index[::-1]} if item.covariance else {index}
            along = _along(arrays, name, value, entries)
            change = slope @ _derivative(along, float(np.asarray(value)[index]), _size(value, index, item), item)
            for entry in entries:
                gradient[entry] = change / len(entries)
        result[name] = gradient
    return result


def _along(
    arrays: Callable[[dict[str, Array]], Array], name: str, value: Array, entries: set[tuple[int, ...]]
) -> Callable[[float], Array]:
    def at(number: float) -> Array:
        moved = np.array(value)
        for entry in entries:
            moved[entry] = number
        return arrays({name: moved})

    return at


def _size(value: Array, index: tuple[int, ...], item: Declaration) -> float:
    """An entry's own size. That of a covariance is set by the variances beside it."""
    if item.covariance:
        return float(np.sqrt(abs(value[index[0], index[0]] * value[index[1], index[1]])))
    return abs(float(np.asarray(value)[index]))


def _derivative(at: Callable[[float], Array], value: float, size: float, item: Declaration) -> Array:
    """A step relative to the value is right for a capacitance of 1e-12, and lost in rounding for an offset of 1e-12.

    So longer steps are tried in turn, for as long as they give the same slopes as far as the shorter could tell.
    """
    sizes = [size] if _STEP * size > 0 else []
    sizes += [larger for larger in _SIZES if larger > _WORTH_TRYING * size]
    slope, doubt = _quotient(at, value, _STEP * sizes[0], item)
    for larger in sizes[1:]:
        try:
            with np.errstate(all="ignore"):
                longer, its_doubt = _quotient(at, value, _STEP * larger, item)
                gap = np.abs(longer - slope)
                agrees = np.isfinite(longer) & ((gap <= doubt + _AGREEMENT * np.abs(slope)) | (slope == 0))
                if not agrees.all():  # Rounding inside the model's own arithmetic may be what spoils the shorter.
                    again = _quotient(at, value, _STEP * larger / math.e, item)[0]
                    agrees |= np.abs(again - longer) < _STEADY * np.minimum(gap, np.abs(longer))
        except (NumericalError, ArithmeticError, ValueError):
            break
        slope = np.where(agrees, longer, slope)
        doubt = its_doubt
        if not agrees.all():
            break
    return slope


def _quotient(at: Callable[[float], Array], value: float, step: float, item: Declaration) -> tuple[Array, Array]:
    """The difference quotient within the bounds, and how much of it may be rounding."""
    # A bound itself is avoided, as a model often divides by the distance from it.
    start = max(value - step, (value + item.lower) / 2)
    stop = min(value + step, (value + item.upper) / 2)
    low = at(start)
    high = at(stop)
    return (high - low) / (stop - start), _ROUNDING * np.abs(high) / (stop - start)
