import datetime
import sys

import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sysidkit as sk
from logs import channels, noted
from sysidkit_plugins.readers.matlab.loading import import_matio

matio = import_matio("Writing the tests' tables")
T = np.arange(8) * 0.25
U = np.arange(8.0) % 2
Y = 100 + T
FRAME = pd.DataFrame({"u": U, "y": Y})


@pytest.fixture(params=["7", "7.3"])
def save(request, tmp_path):
    def save(content):
        (tmp_path / "log.mat").unlink(missing_ok=True)
        if request.param == "7":
            scipy.io.savemat(tmp_path / "log.mat", content)
        else:
            hdf5storage.savemat(str(tmp_path / "log.mat"), content, store_python_metadata=False)
        return tmp_path / "log.mat"

    return save


def structs(**fields):
    return np.array(list(zip(*fields.values(), strict=True)), dtype=[(name, "O") for name in fields])


@given(st.integers(12, 40), st.integers(2, 3), st.integers(2, 3), st.booleans())
def test_a_short_vector_does_not_turn_a_matrix(tmp_path, rows, width, states, is_transposed):
    matrix = np.arange(rows * width, dtype=float).reshape(rows, width)
    scipy.io.savemat(
        tmp_path / "log.mat", {"y": matrix.T if is_transposed else matrix, "x0": np.zeros(states), "Ts": 1}
    )
    assert channels(sk.read(tmp_path / "log.mat", outputs="y.2"))["y.2"] == matrix[:, 1].tolist()


def test_a_time_vector_does_turn_one(save):
    assert sk.read(save({"t": T[:3], "y": np.ones((3, 20))})).sizes == {"time": 3, "input": 0, "output": 20}
    assert "taken to have 8 samples, like 'u'" in noted(save({"u": U, "y": np.ones((8, 9))}), "u", "y.1")[1]


def test_time_comes_from_the_channels_own_struct(save):
    path = save({"a": {"time": 10 * T, "y": Y}, "b": {"time": T, "y": Y}, "c": {"Ts": 2.0}, "z": Y})
    assert [sk.read(path, outputs=name).attrs["dt"] for name in ("a.y", "b.y")] == [2.5, 0.25]
    assert "which is not stored with the channels" in noted(path, outputs="z")[1]
    path = save({"a": {"Ts": 1.0, "y": Y}, "b": {"Ts": 2.0, "y": Y}})
    assert sk.read(path, outputs="b.y").attrs["dt"] == 2


def test_fields_keep_the_order_of_the_file(save):
    names = ["volt", "speed", "amps", "angle", "zeta"]
    content = {"log": structs(**{name: [Y] for name in names})}
    assert list(channels(sk.read(save(content), dt=1))) == [f"log.{name}" for name in names]


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_tables_timetables_and_dates(tmp_path, version):
    dates = np.datetime64("2024-03-01", "ns") + np.arange(8) * np.timedelta64(1, "m")
    timetable = FRAME.set_axis(pd.Index(dates, name="Time"))
    timetable.attrs["varUnits"] = ["V", "K"]
    content = {"T": FRAME.assign(t=T), "TT": timetable, "run": {"when": dates[::2, None], "z": Y[::2, None]}}
    matio.save_to_mat(tmp_path / "log.mat", content, version=version)
    for output, dt in (("T.y", 0.25), ("TT.y", 60), ("run.z", 120)):
        data, notes = noted(tmp_path / "log.mat", outputs=output)
        assert (data.attrs["dt"], data["y"][0].item(), notes) == (dt, 100, "")
    assert sk.read(tmp_path / "log.mat", outputs="TT.y").attrs["start_time"] == str(datetime.date(2024, 3, 1))


def test_without_the_extra_a_table_is_named_and_the_arrays_are_read(tmp_path, monkeypatch):
    matio.save_to_mat(tmp_path / "both.mat", {"T": FRAME, "y": Y[:, None]}, version="v7")
    matio.save_to_mat(tmp_path / "table.mat", {"T": FRAME}, version="v7")
    monkeypatch.setitem(sys.modules, "matio", None)
    data, notes = noted(tmp_path / "both.mat")
    assert (channels(data), "T cannot be read" in notes) == ({"y": Y.tolist()}, True)
    with pytest.raises(sk.SysidError, match="T cannot be read as channels. Save tables and objects as plain arrays"):
        sk.read(tmp_path / "table.mat")


def test_a_large_sparse_matrix_is_skipped(tmp_path):
    scipy.io.savemat(tmp_path / "log.mat", {"K": scipy.sparse.eye(20_000).tocsc(), "y": Y})
    assert "K cannot be read" in noted(tmp_path / "log.mat")[1]


def test_a_scope_is_read_by_its_labels(save):
    signals = structs(values=[U, np.column_stack([Y, -Y])], label=["volt", "<speed>"])
    data = sk.read(save({"Scope": {"time": T, "signals": signals}}), "volt", "speed.2")
    assert (channels(data), data.attrs["dt"]) == ({"volt": U.tolist(), "speed.2": (-Y).tolist()}, 0.25)
    single = {"time": T, "signals": {"values": np.column_stack([U, Y]), "label": "both"}}
    assert channels(sk.read(save({"Scope": single}), outputs="both.2")) == {"both.2": Y.tolist()}


def test_dspace_signals_have_names_units_and_rasters(save):
    rasters = structs(Data=[T, 2 * T[:4]], Unit=["s", "s"])
    signals = structs(
        Name=["volt", "Out1", "Out1"],
        Path=["m", "m/a", "m/b"],
        Data=[U, Y, Y[:4]],
        XIndex=[1, 1, 2],
        Unit=["V", "K", "K"],
    )
    path = save({"rec": {"X": rasters, "Y": signals}})
    data = sk.read(path, "volt", "m/a/Out1")
    assert (data.attrs["dt"], data["input_unit"].item(), channels(data)["m/a/Out1"]) == (0.25, "V", Y.tolist())
    assert sk.read(path, outputs="m/b/Out1").attrs["dt"] == 0.5


@pytest.mark.parametrize("layout", ["binNormal", "binTrans"])
def test_a_modelica_result(tmp_path, layout):
    def letters(*texts):
        return np.array([list(text.ljust(20)) for text in texts])

    signals = np.column_stack([T, U, Y])
    matrices = {
        "name": letters("time", "R", "src.v", "load.T", "load.v"),
        "description": letters("Time [s]", "", "Voltage [V]", "Warmth [K|degC]", ""),
        "dataInfo": np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, 3, 0, -1], [2, -2, 0, -1]], dtype="i4"),
        "data_1": np.array([[0, 5.0], [T[-1], 5.0]]),
        "data_2": np.vstack([signals[:3], [T[3], 9, 9], signals[3:], signals[-1:]]),
    }
    content = {key: value.T.copy() if layout == "binTrans" else value for key, value in matrices.items()}
    scipy.io.savemat(tmp_path / "res.mat", {"Aclass": letters("Atrajectory", "1.1", "", layout)} | content, format="4")
    data, notes = noted(tmp_path / "res.mat")
    assert channels(data) == {"src.v": U.tolist(), "load.T": Y.tolist(), "load.v": (-U).tolist()}
    assert (data.attrs["dt"], data["output_unit"].values.tolist()) == (0.25, ["V", "K", ""])
    assert "1 rows repeat an instant" in notes
