"""The one place where a user's numbers become float64 arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sysidkit.errors import SysidError

Array = NDArray[np.float64]


def as_floats(value: Any, name: str) -> Array:
    """Copy `value` to a float64 array, with NaN where it is masked."""
    try:
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {'text' if array.dtype.kind in 'SU' else array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64, order="C"), np.nan))
    except (TypeError, ValueError) as error:
        raise SysidError(f"{name} must be a rectangular array of real numbers: {error}.") from error
