"""`export`: a model as a file for MATLAB, Octave or a C compiler."""

import os
from pathlib import Path
from typing import Any

from sysidkit.errors import SysidError
from sysidkit.exporting.c_source import c_source
from sysidkit.exporting.mat_file import mat_file
from sysidkit.exporting.subject import Subject, point_for
from sysidkit.files.atomic import PathLike, check_writable, replacing
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model


def export(fit: Fit | Model, path: PathLike, operating_point: Any = None) -> None:
    """Write a model for use outside Python, atomically.

    Parameters
    ----------
    fit
        A fit or a model.
    path
        Its ending picks the format. `.mat` holds the linearised system for MATLAB and Octave: `A`, `B`, `C`, `D`, the
        Kalman gain `K`, `Ts` and the names. `.c` holds the whole model in C99, as a simulation step and a filter step
        whose names begin with the file's.
    operating_point
        The constant input to linearise at: a value for each input, or a mapping of a fit's input names. A nonlinear
        model needs it for `.mat`. With it, `.c` holds the linearised model too.

    Returns
    -------
    None

    Examples
    --------
    >>> import scipy.io
    >>> import sysidkit as sk
    >>> lag = sk.create_model("linear", A=0.5, B=1, C=1, initial_cov=1, process_cov=0, measurement_cov=1, dt=0.1)
    >>> sk.export(lag, "lag.c")
    >>> sk.export(lag, "lag.mat")
    >>> scipy.io.loadmat("lag.mat")["Ts"]
    array([[0.1]])
    """
    subject = Subject.of(fit)
    if check_export_path(path) == ".c":
        point = None if operating_point is None else point_for(fit, operating_point)
        content = c_source(subject, Path(path).stem, point).encode("ascii")
    else:
        content = mat_file(subject, point_for(fit, operating_point))
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def check_export_path(path: PathLike) -> str:
    """The path's ending, in lower case. Raises unless it names a format and can be written."""
    if not isinstance(path, str | os.PathLike):
        raise SysidError(f"path must be the name of a file, not {type(path).__name__}.")
    ending = Path(path).suffix.lower()
    if ending not in (".mat", ".c"):
        raise SysidError(
            f"Cannot export to {path}: the name must end in .mat, for MATLAB and Octave, or in .c, for C99. "
            "To store a fit for sysidkit itself, save it as .nc."
        )
    check_writable(path)
    return ending
