import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import sysidkit as sk
from systems import binary, example_1, random_model, record

pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")


def test_the_stated_spread_is_that_of_repeated_fits():
    truth, results = example_1(10), []
    for seed in range(60):
        data = sk.simulate(truth, binary(500, seed), noise=True, seed=seed)
        results.append(sk.uncertainty(sk.identify(data, identifier="ml"), data, 0.5, steps=10, frequencies=[0.01, 0.2]))
    for name in ("step", "gain", "phase", "pole_real", "pole_magnitude"):
        stated = np.mean([result[f"{name}_std"] for result in results], axis=0)
        assert_allclose(np.std([result[name] for result in results], axis=0), stated, rtol=0.3, err_msg=name)


def test_intervals_ignore_the_state_basis_and_scale_with_the_output(fit, data):
    turned = fit.model.with_state_space(fit.model.state_space().in_basis(np.array([[30.0, 4.0], [0.01, -0.02]])))
    ours = sk.uncertainty(fit, data)
    assert_allclose(sk.uncertainty(turned, data)["step_std"], ours["step_std"], rtol=0.02)
    small = data.assign(y=data["y"] * 1e-6)
    assert_allclose(
        sk.uncertainty(sk.identify(small, identifier="ml"), small)["step_std"], ours["step_std"] * 1e-6, rtol=0.02
    )


def test_what_the_data_leave_open_has_no_finite_interval():
    model = random_model(1, inputs=2, family="linear")
    data = sk.simulate(model, np.column_stack([binary(300, 0), np.ones(300)]), noise=True, seed=0)
    spread = sk.uncertainty(sk.identify(data, model="linear", identifier="ml"), data)["step_std"]
    assert np.isfinite(spread.sel(input="u1")).all()
    assert np.isinf(spread.sel(input="u2")).all()


def test_other_data_are_pointed_out(fit, truth):
    with pytest.warns(sk.SysidWarning, match="not the data"):
        sk.uncertainty(fit, record(truth, seed=1))


def test_export_is_the_small_signal_response_and_keeps_dt(tmp_path):
    truth, point = random_model(3, 2, 2, 2), np.array([1.5, -0.7])
    data = record(truth)
    sk.identify(sk.dataset(data["u"], data["y"], dt=0.001, inputs=["meas.a", "b"]), identifier="ml").save(
        tmp_path / "fit.nc"
    )
    fit = sk.load(tmp_path / "fit.nc")
    wiggle = np.vstack([np.zeros((400, 2)), 1e-6 * data["u"][:50]])
    expected = (fit.model.simulate(point + wiggle, None) - fit.model.simulate(point + 0 * wiggle, None))[400:]
    ours, control = sk.to_scipy(fit, point), sk.to_control(fit, {"b": -0.7, "meas.a": 1.5})
    assert_allclose(scipy.signal.dlsim(ours, wiggle[400:])[1], expected, atol=1e-9)
    assert (ours.dt, control.dt, control.input_labels) == (0.001, 0.001, ["meas_a", "b"])
    assert_allclose(control.D, ours.D)
    intervals = sk.uncertainty(fit, data.assign_attrs(dt=0.001).drop_vars("time"), point, steps=5, frequencies=[50])
    assert_allclose(intervals["step"][:, :, 0], scipy.signal.dstep(ours, n=5)[1][0], atol=1e-9)
    assert_allclose(intervals["gain"][0], np.abs(control(np.exp(0.1j * np.pi))))
    with pytest.raises(sk.SysidError, match="operating_point"):
        sk.to_scipy(fit)


def test_comparison_aligns_the_bases_first():
    truth, T = random_model(1, 3, 1, 2), np.random.default_rng(0).standard_normal((3, 3))
    turned = truth.with_state_space(truth.state_space().in_basis(T))
    result = sk.compare(turned, truth)
    assert max(result["M_error"], result["C_error"]) < 1e-9
    assert_allclose(result["transform"].values @ T, np.eye(3), atol=1e-8)
    assert 0.01 < sk.compare(turned.replace(C=turned.C * [[[1.0]], [[1.3]]]), truth)["C_error"] < 0.3
    with pytest.raises(sk.SysidError, match="differ in size"):
        sk.compare(random_model(), truth)
