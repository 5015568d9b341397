"""Compressed files, outside readers, files of inputs only, and where `write` puts things."""

import bz2
import gzip
import lzma
import zipfile

import attrs
import numpy as np
import pytest

import sysidkit as sk
from logs import channels, noted, saved

TEXT = "time;y\n0;1,5\n2;2,5\n"
DATA = sk.dataset([0, 1], [1.5, 2.5])


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_text(tmp_path, module):
    (tmp_path / "log.packed").write_bytes(module.compress(TEXT.encode("utf-16")))
    for options in ({}, {"reader": "text", "decimal": ","}):
        assert channels(sk.read(tmp_path / "log.packed", **options)) == {"y": [1.5, 2.5]}


def test_a_zip_archive_needs_one_file(tmp_path):
    path = archive(tmp_path / "log.zip", {"run/": "", "run/log.csv": TEXT, "__MACOSX/run/._log.csv": "\0"})
    assert channels(sk.read(path)) == {"y": [1.5, 2.5]}
    with pytest.raises(sk.SysidError, match=r"2 files \(a.csv, b.csv\). Unpack the one"):
        sk.read(archive(path, {"a.csv": TEXT, "b.csv": TEXT}))


def test_unpacking_stops_at_the_limit_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("sysidkit.files.unpacking.LIMITS", sk.LIMITS._replace(unpacked_bytes=1000))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "log.gz").write_bytes(gzip.compress(b"1\n" * 600))
    for path in (tmp_path / "log.gz", archive(tmp_path / "log.zip", {"log.csv": "1\n" * 600})):
        with pytest.raises(sk.SysidError, match="more than 1,000 bytes, which is the limit"):
            sk.read(path)
    assert len(list(tmp_path.iterdir())) == 2


@attrs.frozen
class Gaps(sk.Reader):
    """Gives None, or a mask, for a missing value."""

    @classmethod
    def claims(cls, path, head):
        return path.suffix == ".gaps"

    def read(self, path):
        masked = np.ma.array([4, 5, 6], mask=[False, False, True])
        return sk.Table([sk.Column("a", [1.5, None, 3]), sk.Column("b", masked)], dt=0.5)


def test_an_outside_reader_may_give_none_for_a_missing_value(tmp_path, own_registry):
    sk.register("gaps", Gaps)
    assert channels(sk.read(saved(tmp_path, "x", "log.gaps"))) == {"a": [1.5, None, 3], "b": [4, 5, None]}


def test_a_reader_that_claims_a_compressed_file_gets_it_whole(tmp_path, own_registry):
    sk.register("gaps", Gaps)
    assert list(channels(sk.read(archive(tmp_path / "log.gaps", {"a": "", "b": ""})))) == ["a", "b"]


def test_a_file_of_inputs_only(tmp_path, truth):
    data, notes = noted(saved(tmp_path, "time,valve\n0,1\n1,0\n2,1\n"), inputs="valve")
    assert channels(data) == {"valve": [1, 0, 1], "y1": [None] * 3}
    assert "No column is left to be an output" in notes
    assert sk.simulate(truth, data["u"])["y"].equals(sk.simulate(truth, [1, 0, 1])["y"])
    assert noted(saved(tmp_path, "time,valve,y\n0,1,5\n1,0,6\n"), "valve", [])[1] == ""


@pytest.mark.parametrize("name", ["o.parquet", "o.csv.gz", "o.npz", "o.ods", "o.xlsm", "o.lvm", "o.DAT"])
def test_write_refuses_the_suffix_of_another_format(tmp_path, name):
    with pytest.raises(sk.SysidError, match="End it in .nc or .csv"):
        sk.write(DATA, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_write_says_what_an_unknown_suffix_gets(tmp_path):
    with pytest.warns(sk.SysidWarning, match="written as netCDF"):
        sk.write(DATA, tmp_path / "run.7")
    assert sk.read(tmp_path / "run.7").identical(DATA)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    sk.write(DATA, "~/x.nc")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["here", "x.nc"]
    assert sk.read("~/x.nc").identical(DATA)


def test_a_link_to_itself_is_an_error(tmp_path):
    (tmp_path / "loop.nc").symlink_to("loop.nc")
    with pytest.raises(sk.SysidError, match="Cannot write .*loop.nc"):
        sk.write(DATA, tmp_path / "loop.nc")
