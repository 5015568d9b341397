"""`compare`: the distance between two models' matrices, once their state bases agree."""

import numpy as np
import xarray as xr

from sysidkit.errors import SysidError
from sysidkit.inference.estimation import as_model
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model, form_of


def compare(model: Model | Fit, reference: Model | Fit) -> xr.Dataset:
    """The paper's relative errors `M_error` of [A B] and `C_error` of [C0 C1 ...], in the Frobenius norm.

    `model` is first turned to the basis that brings it closest to `reference`; `transform` is that change of basis.
    """
    ours, theirs = (form_of(as_model(item), "Comparison") for item in (model, reference))
    if (ours.B.shape, ours.C.shape) != (theirs.B.shape, theirs.C.shape):
        raise SysidError(
            f"The models differ in size: B is {ours.B.shape} against {theirs.B.shape}, and C is {ours.C.shape} against "
            f"{theirs.C.shape}. Compare their responses instead."
        )
    T = ours.closest_basis(theirs.A, theirs.B, theirs.C)
    ours = ours.in_basis(T)
    M, M_reference = (np.hstack([form.A, form.B]) for form in (ours, theirs))
    return xr.Dataset(
        {
            "M_error": np.linalg.norm(M - M_reference) / np.linalg.norm(M_reference),
            "C_error": np.linalg.norm(ours.C - theirs.C) / np.linalg.norm(theirs.C),
            "transform": (("state", "state_2"), T),
        }
    )
