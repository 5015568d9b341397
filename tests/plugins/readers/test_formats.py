"""One small table, saved in every supported way, must give one dataset."""

import datetime
import warnings

import hdf5storage
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sysidkit as sk

T = np.arange(6) * 0.5
U = np.array([1.25, -2.5, 3.0, 0.75, 1234.5, -0.25])
Y = np.array([20.5, 21.25, np.nan, 19.75, 20.0, 22.5])
START = datetime.datetime(2024, 3, 25, 23, 59, 59)
DATES = [START + datetime.timedelta(seconds=seconds) for seconds in T]
HEADER = ["Time [s]", "P [W]", "Temp [°C]"]


def rows(mark=".", missing=""):
    return [
        [missing if np.isnan(value) else str(value).replace(".", mark) for value in row]
        for row in zip(T, U, Y, strict=True)
    ]


def text(lines=None, separator=",", end="\n"):
    lines = [HEADER, *rows()] if lines is None else lines
    return "".join((line if isinstance(line, str) else separator.join(line)) + end for line in lines)


def dated(layout, header=("Stamp",)):
    return text(
        [[*header, *HEADER[1:]]] + [[when.strftime(layout), *row[1:]] for when, row in zip(DATES, rows(), strict=True)]
    )


def check(source, names=("P", "temp"), units=True, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.SysidWarning)
        data = sk.read(source, *names, **options)
    assert_allclose(data["u"][:, 0], U, rtol=1e-12)
    assert_allclose(data["y"][:, 0], Y, rtol=1e-12)
    assert data.attrs["dt"] == 0.5
    if units:
        labels = [data[key].item() for key in ("input", "input_unit", "output", "output_unit")]
        assert labels == ["P", "W", "Temp", "°C"]


LVM = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n***End_of_Header***\t\n\t\n"
LVM += "Channels\t2\t\t\nSamples\t6\t6\t\n"
LVM += (
    "Y_Unit_Label\tW\t°C\t\nX_Dimension\tTime\tTime\t\nX0\t0,0\t0,0\t\nDelta_X\t0,5\t0,5\t\n***End_of_Header***\t\t\t\n"
)
LVM += "X_Value\tP\tTemp\tComment\n"
TEXTS = {
    "plain": text(),
    "semicolons and decimal commas": text([HEADER, *rows(",")], ";"),
    "tabs": text(separator="\t"),
    "bars": text(separator=" | "),
    "blanks": text([HEADER, *rows(missing="NaN")], "   "),
    "spaces after commas": text(separator=", "),
    "quoted decimal commas": text([[f'"{cell}"' for cell in row] for row in [HEADER, *rows(",")]]),
    "thousands": text([HEADER, *rows(",")], ";").replace("1234,5", "1.234,5"),
    "thousands with a space": text([HEADER, *rows(",")], ";").replace("1234,5", "1\xa0234,5"),
    "CRLF": text(end="\r\n"),
    "CR": text(end="\r"),
    "no last newline": text()[:-1],
    "sep hint": "sep=;\n" + text(separator=";"),
    "title": text(["Rig 3, morning run", "2024-03-25", "", HEADER, *rows()]),
    "comments": text(["# exported", HEADER, *rows()[:2], "# valve stuck, 3 times", *rows()[2:]]),
    "commented header": "# " + text(),
    "units row": text([["Time", "P", "Temp"], ["s", "W", "°C"], *rows()]),
    "bracketed units row": text([["Time", "P", "Temp"], ["[s]", "[W]", "[°C]"], *rows()]),
    "units in the cells": text(
        [["Time", "P", "Temp"]]
        + [[c and f"{c} {u}" for c, u in zip(row, ("s", "W", "°C"), strict=True)] for row in rows()]
    ),
    "round brackets": text().replace("[", "(").replace("]", ")"),
    "trailing separators": text(end=",,\n"),
    "empty rows": text([HEADER, "", *rows()[:3], ",,", *rows()[3:], "", ",,"]),
    "footer": text([HEADER, *rows(), "End of data"]),
    "totals": text([HEADER, *rows(), ["Total", "1", "2"]]),
    "a text column": text([[*HEADER, "Note"]] + [[*row, "ok"] for row in rows()]),
    "milliseconds": text(
        [["time_ms", *HEADER[1:]]] + [[str(int(1000 * t)), *row[1:]] for t, row in zip(T, rows(), strict=True)]
    ),
    "ISO dates": dated("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": dated("%d/%m/%Y %H:%M:%S.%f"),
    "month first": dated("%m/%d/%Y %I:%M:%S.%f %p"),
    "month names": dated("%d-%b-%Y %H:%M:%S.%f"),
    "date and clock": dated("%d.%m.%Y,%H:%M:%S.%f", ("Date", "Time")),
    "LabVIEW with stamps": LVM + text(rows(",", "NaN"), "\t"),
    "LabVIEW without stamps": LVM + text([["", *row[1:]] for row in rows(",", "NaN")], "\t"),
} | {f"missing as {token}": text([HEADER, *rows(missing=token)]) for token in ("NA", "#N/A", "null", "-", "?", "nan")}


@pytest.mark.parametrize("way", TEXTS)
def test_text(tmp_path, way):
    (tmp_path / "log.txt").write_bytes(TEXTS[way].encode())
    check(tmp_path / "log.txt")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "log.csv").write_bytes(text().encode(encoding))
    check(tmp_path / "log.csv")


def test_a_legacy_code_page_is_announced(tmp_path):
    names = ["Время испытания", "Мощность нагревателя", "Температура воздуха"]
    (tmp_path / "log.csv").write_bytes(text([names, *rows()]).encode("cp1251"))
    with pytest.warns(sk.SysidWarning, match="read as cp1251"):
        sk.read(tmp_path / "log.csv", names[1], names[2])
    check(tmp_path / "log.csv", names[1:], False, time=names[0], encoding="cp1251")


def test_no_header_and_given_names(tmp_path):
    (tmp_path / "log.csv").write_text(text(rows(missing="-999")))
    check(tmp_path / "log.csv", ("col2", "col3"), False, time="col1", missing=[-999])
    check(tmp_path / "log.csv", names=("P", "temp"), reader={"name": "text", "names": HEADER, "missing": ["-999"]})


@given(
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", "."), (" ", "."), (" ", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
    st.lists(st.sampled_from(["Bench log", "# note, with; marks 1", "", "Operator: A. N. Other"]), max_size=3),
    st.booleans(),
    st.lists(st.tuples(*[st.floats(-1e6, 1e6).map(lambda value: f"{value:.4f}")] * 3), min_size=2, max_size=12),
)
def test_the_sniffer(tmp_path, marks, encoding, end, preamble, trailing, cells):
    separator, mark = marks
    lines = [
        *preamble,
        ["a", "b", "c"],
        *([cell.replace(".", mark) for cell in row] + [""] * trailing for row in cells),
    ]
    (tmp_path / "log.csv").write_bytes(text(lines, separator, end).encode(encoding))
    assert sk.read(tmp_path / "log.csv", outputs=["a", "b", "c"])["y"].values.tolist() == [
        list(map(float, row)) for row in cells
    ]


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append([None if cell != cell else cell for cell in line])
    book.save(path)
    return path


NUMBERS = [list(map(float, row)) for row in zip(T, U, Y, strict=True)]
SHEETS = {
    "plain": {"Data": [HEADER, *NUMBERS]},
    "offset, under a title": {"Data": [["Rig 3"], [], *([None, *row] for row in [HEADER, *NUMBERS])]},
    "after a cover sheet": {"About": [["Rig 3"], ["Date", START]], "Data": [HEADER, *NUMBERS], "Empty": []},
    "numbers as text": {"Data": [HEADER, *rows(",")]},
    "some numbers as text": {"Data": [HEADER, *NUMBERS[:3], *rows(",")[3:]]},
    "dates": {"Data": [["When", *HEADER[1:]], *([when, *row[1:]] for when, row in zip(DATES, NUMBERS, strict=True))]},
}


@pytest.mark.parametrize("way", SHEETS)
def test_workbooks(tmp_path, way):
    check(workbook(tmp_path / "log.xlsx", SHEETS[way]))


def test_a_workbook_keeps_every_digit(tmp_path):
    values = [0.123456789012345, 0.987654321098765, 0.555555555555551]
    path = workbook(tmp_path / "log.xlsx", {"Data": [["y"], *([value] for value in values)]})
    assert sk.read(path, outputs="y")["y"].values.ravel().tolist() == values


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = workbook(tmp_path / "log.xlsx", {"Cold": [HEADER, *NUMBERS[:4]], "Warm": [HEADER, *NUMBERS]})
    with pytest.raises(sk.SysidError, match=r"\['Cold', 'Warm'\] with the option sheet"):
        sk.read(path)
    check(path, sheet="warm")
    check(path, sheet=2)


@pytest.mark.parametrize("version", ["4", "5", "compressed", "7.3"])
def test_matlab(tmp_path, version):
    path, content = tmp_path / "log.mat", {"Time": T, "P": U[:, None], "Temp": Y}
    content = content if version == "4" else {"meas": content, "note": "bench 3"}
    if version == "7.3":
        hdf5storage.savemat(str(path), content, store_python_metadata=False)
    else:
        scipy.io.savemat(path, content, format="4" if version == "4" else "5", do_compression=version == "compressed")
    check(path, units=False)
    if version != "4":
        check(path, ("meas.P", "meas.Temp"), False, time="meas.Time")


@pytest.mark.parametrize("transpose", [False, True])
def test_a_matlab_matrix(tmp_path, transpose):
    matrix = np.column_stack([U, Y])
    scipy.io.savemat(tmp_path / "log.mat", {"log": matrix.T if transpose else matrix, "Ts": 0.5})
    check(tmp_path / "log.mat", ("log.1", "log.2"), False)


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_netcdf_from_another_tool(tmp_path, model):
    with netCDF4.Dataset(tmp_path / "log.cdf", "w", format=model) as file:
        file.createDimension("obs", None)
        file.createDimension("site", 1)
        clock, power = file.createVariable("when", "f8", "obs"), file.createVariable("P", "f4", ("obs", "site"))
        packed = file.createVariable("Temp", "i2", "obs", fill_value=-32767)
        packed.setncatts({"scale_factor": 0.25, "add_offset": 20.0, "units": "°C"})
        clock.units, power.units = "milliseconds since 2024-03-25", "W"
        clock[:], power[:], packed[:] = 1000 * T, U[:, None], np.ma.array(np.nan_to_num(Y), mask=np.isnan(Y))
    check(tmp_path / "log.cdf")
    (tmp_path / "cut.cdf").write_bytes((tmp_path / "log.cdf").read_bytes()[:-12])
    with pytest.raises(sk.SysidError, match="cut short"):
        sk.read(tmp_path / "cut.cdf")


def test_pandas_and_xarray_objects():
    frame = pd.DataFrame({"P [W]": U, "Temp (°C)": Y})
    check(frame, dt=0.5)
    check(frame.set_axis(pd.DatetimeIndex(DATES, tz="Europe/Berlin")))
    check(frame.set_axis(pd.to_timedelta(T, "s")))
    check(frame.assign(time=T).convert_dtypes())
    check(xr.Dataset({"P": ("t", U, {"units": "W"}), "Temp": ("t", Y, {"units": "°C"})}, {"t": DATES}))
    check(xr.DataArray([U, Y], {"signal": ["P", "Temp"], "time": T}, ("signal", "time")), units=False)
