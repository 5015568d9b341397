import attrs
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import sysidkit as sk
from systems import record

WAVE = np.sin(0.2 * np.pi * np.arange(1000))


@attrs.frozen
class Spring(sk.GreyBox):
    continuous = True

    stiffness: float = sk.parameter(default=4.0, lower=0, unit="N/m")
    damping: float = sk.parameter(default=0.5, lower=0, upper=10)
    gusts: float = sk.parameter(default=0.01, lower=0)
    noise: float = sk.parameter(default=1e-4, lower=0)

    def matrices(self):
        return {
            "A": [[0, 1], [-self.stiffness, -self.damping]],
            "B": [[0], [1]],
            "C": [[1, 0]],
            "process_intensity": np.diag([0, self.gusts]),
            "measurement_cov": self.noise,
        }


def test_discretisation_matches_scipy_and_quadrature():
    model = Spring(dt=0.7)
    A, B, Q = (np.array(model.matrices()[key], dtype=float) for key in ("A", "B", "process_intensity"))
    form, expected = model.state_space(), scipy.signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), 0.7)
    noise = scipy.integrate.quad_vec(lambda t: scipy.linalg.expm(A * t) @ Q @ scipy.linalg.expm(A * t).T, 0, 0.7)[0]
    for ours, theirs in ((form.A, expected[0]), (form.B, expected[1]), (form.process_cov, noise)):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_an_unpackaged_class_is_fitted_with_intervals_and_stored(tmp_path):
    data = sk.simulate(Spring(dt=0.2), np.random.default_rng(0).standard_normal(1000), noise=True, seed=1)
    fit = sk.identify(data, initial=Spring(stiffness=6, damping=1, gusts=0.1), identifier="ml")
    intervals = sk.uncertainty(fit, data)
    assert fit.converged
    assert (abs(intervals["estimate"] - [4, 0.5, 0.01, 1e-4]) < 3 * intervals["estimate_std"]).all()
    assert (intervals["estimate_std"] < 0.2 * intervals["estimate"]).all()
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(sk.SysidWarning, match="stored matrices only"):
        loaded = sk.load(tmp_path / "fit.nc")
    assert loaded.model.stiffness == fit.model.stiffness
    assert sk.log_likelihood(loaded, data) == pytest.approx(fit.log_likelihood)


def test_the_capacitor_is_recovered_with_alpha_held():
    truth = sk.create_model("capacitor", dt=1e-9)
    start = {"name": "capacitor", "R_s": 52, "L": 35e-9, "C": 65e-12, "R_p": 700}
    data = sk.simulate(truth, 12 * np.sign(np.random.default_rng(0).standard_normal(1000)), noise=True, seed=0)
    fit = sk.identify(data, model=start, fixed={"alpha": 0.1}, identifier="ml")
    assert not fit.warnings
    assert_allclose([fit.model.R_s, fit.model.L, fit.model.C], [40, 50e-9, 50e-12], rtol=0.05)


def test_a_free_alpha_is_not_identifiable():
    data = sk.simulate(sk.create_model("capacitor", dt=1e-9), 12 * WAVE, noise=True, seed=0)
    with pytest.warns(sk.SysidWarning) as caught:
        fit = sk.identify(data, model="capacitor", identifier={"name": "ml", "max_iterations": 60})
    assert any("Not identifiable: R_s, L, C, R_p, alpha" in str(item.message) for item in caught)
    assert np.isinf(sk.uncertainty(fit, data)["estimate_std"].sel(parameter="alpha"))


def test_faults_in_matrices_are_named():
    def build(**entries):
        class Faulty(sk.GreyBox):
            def matrices(self):
                return {"A": np.eye(2), "C": [[1, 0]], "measurement_cov": 1} | entries

        return Faulty()

    for entries, message in (
        ({"proces_cov": 0}, "Did you mean 'process_cov'"),
        ({"B": [[1, 0]]}, "Faulty.matrices: .* has shape"),
        ({"C": np.ones((3, 1, 2))}, r"C has shape \(3, 1, 2\)"),
    ):
        with pytest.raises(sk.SysidError, match=message):
            build(**entries)


def test_bounds_and_the_sample_time_are_checked():
    with pytest.raises(sk.SysidError, match="damping must lie between 0 and 10"):
        Spring(damping=11)
    with pytest.raises(sk.SysidError, match="give it a sample time"):
        sk.simulate(Spring(), np.ones(5))
    data = record(Spring(dt=1.0))
    assert sk.log_likelihood(Spring(), data) == sk.log_likelihood(Spring(dt=1.0), data)
