import attrs
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import sysidkit as sk
from grey_boxes import Lag, lag_record
from systems import binary

pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")


@attrs.frozen
class Regression(sk.GreyBox):
    """y = a u1 + b u2 + noise of a known variance, so the likelihood is exactly normal in a and b."""

    a: float = sk.parameter(default=1.0, unit="V")
    b: float = sk.parameter(default=1.0, lower=0)

    def matrices(self):
        return {"A": 0, "C": 0, "D": [[self.a, self.b]], "measurement_cov": 1}

    def derived(self):
        return {"sum": (self.a + self.b, "V"), "growth": np.exp([self.a, -self.a]), "square": self.b**2}


def regression(b):
    """A record on which least squares gives exactly (1, b), its fit, and the textbook covariance."""
    u = np.random.default_rng(0).standard_normal((50, 2)) @ [[1, 0.6], [0, 1]]
    data = sk.dataset(u, u @ [1, b])
    return data, sk.identify(data, initial=Regression(a=3), identifier="ml"), np.linalg.inv(u.T @ u)


@pytest.mark.parametrize("method", ["delta", "profile"])
def test_a_regression_has_its_textbook_intervals_at_95_percent(method):
    data, fit, covariance = regression(2.0)
    result = sk.uncertainty(fit, data, method=method)
    assert_allclose(result["covariance"], covariance, rtol=1e-4)
    assert_allclose(result["estimate_upper"] - [1, 2], 1.96 * np.sqrt(np.diag(covariance)), rtol=5e-3)
    assert_allclose(3 - result["derived_lower"].sel(quantity="sum"), 1.96 * np.sqrt(covariance.sum()), rtol=5e-3)
    assert_allclose(result["step_upper"] - result["step"], 1.96 * result["step_std"], rtol=1e-4)
    assert result["quantity"].values.tolist() == ["sum", "growth[0]", "growth[1]", "square"]
    assert not result["at_bound"].any()
    assert_allclose(fit.estimates["estimate_upper"], result["estimate_upper"], rtol=1e-3)


def test_a_profile_follows_a_curved_quantity():
    data, fit, covariance = regression(2.0)
    result = sk.uncertainty(fit, data, method="profile", level=0.9).sel(quantity="growth[0]")
    expected = np.exp(scipy.stats.norm(1, covariance[0, 0] ** 0.5).interval(0.9))
    assert_allclose([result["derived_lower"], result["derived_upper"]], expected, rtol=1e-3)


def test_at_a_bound_the_spread_is_kept_and_the_bound_is_named():
    data, fit, covariance = regression(-0.1)
    assert "(at its bound)" in repr(fit)
    assert any("b is at its bound" in note for note in fit.warnings)
    result = sk.uncertainty(fit, data, method="profile")
    assert result["at_bound"].values.tolist() == [False, True]
    assert_allclose(result["estimate_std"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    upper = -0.1 + np.sqrt(0.1**2 + 1.96**2 * covariance[1, 1])
    b, square = result.sel(parameter="b"), result.sel(quantity="square")
    assert (b["estimate_lower"].item(), b["estimate_upper"].item()) == (0, pytest.approx(upper, rel=5e-3))
    assert_allclose([square["derived_lower"], square["derived_upper"]], [0, upper**2], rtol=1e-2, atol=1e-6)


def test_a_profile_matches_refits_with_the_parameter_held():
    data = lag_record(3, 60)
    fit = sk.identify(data, initial=Lag(), identifier="ml")
    result = sk.uncertainty(fit, data, method="profile")
    for name, side in (("lag", "lower"), ("lag", "upper"), ("gusts", "upper"), ("sensor", "lower")):
        limit = result[f"estimate_{side}"].sel(parameter=name).item()
        held = sk.identify(data, initial=fit, identifier="ml", fixed={name: limit})
        assert 2 * (fit.log_likelihood - held.log_likelihood) == pytest.approx(3.841, abs=0.03), (name, side)


def test_a_profile_stays_open_where_the_likelihood_levels_off():
    @attrs.frozen
    class Resistor(sk.GreyBox):
        resistance: float = sk.parameter(default=5.0, lower=0)

        def matrices(self):
            return {"A": 0, "C": 0, "D": 1 / self.resistance, "measurement_cov": 1}

    data = sk.dataset(binary(100, 0), 0.1 * binary(100, 0))  # The conductance is 0.1 +- 0.1.
    result = sk.uncertainty(sk.identify(data, initial=Resistor(), identifier="ml"), data, method="profile")
    assert (result["estimate_lower"].item(), result["estimate_upper"].item()) == (
        pytest.approx(1 / 0.296, 0.01),
        np.inf,
    )


@pytest.mark.parametrize("method", ["delta", "profile"])
@pytest.mark.parametrize("start", [0.0, 1e-30, 1.0])
def test_what_the_data_cannot_determine_has_no_finite_interval(method, start):
    data = sk.dataset(np.column_stack([binary(50, 0), np.zeros(50)]), binary(50, 0))
    fit = sk.identify(data, initial=Regression(b=start), identifier="ml")
    assert any("Not identifiable: b " in note for note in fit.warnings)
    assert "(not determined)" in repr(fit)
    result = sk.uncertainty(fit, data, method=method)
    assert_allclose(result["estimate_std"], [50**-0.5, np.inf], rtol=1e-3)
    assert result["estimate_upper"].sel(parameter="b") == result["derived_upper"].sel(quantity="sum") == np.inf


def test_a_sum_can_be_determined_though_its_terms_are_not():
    data = sk.dataset(np.column_stack([binary(50, 0)] * 2), 3 * binary(50, 0))
    estimates = sk.identify(data, initial=Regression(), identifier="ml").estimates
    assert np.isinf(estimates["estimate_std"]).all()
    assert estimates["derived_std"].sel(quantity="sum") == pytest.approx(50**-0.5, rel=1e-3)


def test_standard_errors_and_criteria_are_printed_and_stored(tmp_path):
    _, fit, _ = regression(2.0)
    assert (fit.aic, fit.bic) == pytest.approx((4 - 2 * fit.log_likelihood, 2 * np.log(50) - 2 * fit.log_likelihood))
    fit.save(tmp_path / "fit.nc")
    loaded = sk.load(tmp_path / "fit.nc")
    assert loaded.estimates.identical(fit.estimates)
    assert repr(loaded) == repr(fit)
    assert f"+/- {fit.estimates['derived_std'][0]:.2g} V" in repr(fit)


def test_a_black_box_has_no_profile(fit, data):
    with pytest.raises(sk.SysidError, match="physical parameters"):
        sk.uncertainty(fit, data, method="profile")
    with pytest.raises(sk.SysidError, match="method"):
        sk.uncertainty(fit, data, method="bootstrap")
