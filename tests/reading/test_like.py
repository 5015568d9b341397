import attrs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sysidkit as sk


@pytest.fixture
def read(fit, tmp_path):
    def read(text, fitted=("meas.Current", "meas.Power"), **options):
        (tmp_path / "log.csv").write_text(text)
        named = attrs.evolve(fit, inputs={fitted[0]: "A"}, outputs={fitted[1]: "W"})
        return sk.read(tmp_path / "log.csv", like=named, **options)

    return read


def test_channels_are_found_without_their_struct_and_keep_the_files_units(read):
    data = read("power [W],spare,current [mA]\n5,0,1\n6,0,2\n")
    assert_array_equal(data["u"].sel(input="meas.Current"), [1, 2])
    assert_array_equal(data["y"].sel(output="meas.Power"), [5, 6])
    assert data["input_unit"].item() == "mA"


def test_an_absent_output_is_missing_and_said_to_be(read):
    with pytest.warns(sk.SysidWarning, match="no column for the output 'meas.Power'"):
        data = read("time [s],current\n0,1\n2,2\n4,3\n")
    assert np.isnan(data["y"]).all()
    assert (data.attrs["dt"], data["output_unit"].item()) == (2, "W")


@pytest.mark.filterwarnings("error")
def test_outputs_can_be_left_unread(read):
    assert np.isnan(read("current,power\n1,5\n2,6\n", outputs=[])["y"]).all()
    assert_array_equal(read("power,amps\n5,1\n6,2\n", inputs="col2", outputs=[])["u"][:, 0], [1, 2])


@pytest.mark.parametrize("fitted", [("in.T", "out.T"), ("in.T", "T")])
@pytest.mark.parametrize("title", ["in.T", "in.t [K]"])
def test_an_input_never_stands_in_for_an_output(read, fitted, title):
    with pytest.warns(sk.SysidWarning, match="no column for the output"):
        assert np.isnan(read(f"{title}\n1\n2\n", fitted)["y"]).all()


def test_an_absent_input_or_a_tie_is_refused(read):
    with pytest.raises(sk.SysidError, match="no column for the fit's input 'meas.Current'. It has: amps, power"):
        read("amps,power\n1,5\n2,6\n")
    with pytest.raises(sk.SysidError, match="2 columns are called"):
        read("current,current,power\n1,1,5\n2,2,6\n")
