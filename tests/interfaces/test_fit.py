import attrs
import numpy as np
import xarray as xr

import sysidkit as sk
from systems import ROOT

LATE = sk.Finding("It is late.", "By 3 samples.", "Fit with delays=3.")


def test_warnings_begin_with_the_findings(fit):
    doubted = attrs.evolve(fit, warnings=("Something else.",), findings=(LATE,))
    assert doubted.warnings == ("It is late. By 3 samples. Fit with delays=3.", "Something else.")
    assert attrs.evolve(doubted, log_likelihood=0.0).warnings == doubted.warnings
    assert str(LATE) in repr(doubted)


def test_findings_outliers_and_ranges_are_stored(fit, data, tmp_path):
    marks = xr.zeros_like(data["y"], dtype=bool).rename("outliers")
    marks[[3, 40], 0] = True
    attrs.evolve(fit, findings=(LATE,), outliers=marks, input_range={"u": (-1.5, 2.0)}).save(tmp_path / "fit.nc")
    back = sk.load(tmp_path / "fit.nc")
    assert back.findings == (LATE,)
    assert back.warnings.count(str(LATE)) == 1
    assert back.input_range == {"u": (-1.5, 2.0)}
    assert back.outliers.dtype == np.bool_
    xr.testing.assert_equal(back.outliers, marks)


def test_a_fit_of_format_1_has_none_of_them():
    old = sk.load(ROOT / "tests/fixtures/format1_fit.nc")
    assert (old.findings, old.outliers, old.input_range) == ((), None, {})
