"""The built-in file formats."""

import sysidkit as sk
from sysidkit_plugins.readers.excel import Excel
from sysidkit_plugins.readers.labview import LabView
from sysidkit_plugins.readers.matlab import Matlab
from sysidkit_plugins.readers.netcdf import NetCDF
from sysidkit_plugins.readers.npz import NumPy
from sysidkit_plugins.readers.parquet import Parquet
from sysidkit_plugins.readers.tdms import Tdms
from sysidkit_plugins.readers.text import DelimitedText


@sk.hookimpl
def sysidkit_readers() -> dict[str, type[sk.Reader]]:
    return {
        "text": DelimitedText,
        "lvm": LabView,
        "excel": Excel,
        "matlab": Matlab,
        "netcdf": NetCDF,
        "numpy": NumPy,
        "parquet": Parquet,
        "tdms": Tdms,
    }
