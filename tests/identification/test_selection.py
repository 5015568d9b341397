import numpy as np
import pytest

import sysidkit as sk
from systems import random_model, record, response_error, standard

pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")


def winner(fit):
    (row,) = fit.candidates.to_dataframe().query("selected").itertuples()
    return row


def test_it_finds_the_order_and_the_bilinear_term(truth, data, tmp_path):
    fit = sk.select(data, orders=range(1, 4), identifier="ml")
    row = winner(fit)
    assert (row.order, row.model, fit.candidates.sizes["candidate"]) == (2, "bilinear_observation", 12)
    assert row.log_likelihood == pytest.approx(sk.log_likelihood(fit.model, data))
    assert row.aic == pytest.approx(2 * row.parameters - 2 * row.log_likelihood)
    assert row.bic == pytest.approx(np.log(500) * row.parameters - 2 * row.log_likelihood)
    assert response_error(fit.model, truth) < 0.05
    fit.save(tmp_path / "fit.nc")
    assert sk.load(tmp_path / "fit.nc").candidates.equals(fit.candidates)


def test_a_near_tie_goes_to_the_simpler_model():
    row = winner(sk.select(record(standard(C=[[[1.0, -0.3]], [[0, 0]]])), orders=[2]))
    assert (row.model, row.focus) == ("linear", "prediction")


def test_a_quiet_end_does_not_decide(truth):
    u = np.concatenate([np.random.default_rng(0).standard_normal(130), np.zeros(70)])
    row = winner(sk.select(sk.simulate(truth, u, noise=True, seed=1), orders=[1, 2], identifier="ml"))
    assert (row.order, row.model) == (2, "bilinear_observation")


def test_without_inputs_predictions_are_scored():
    truth = random_model(inputs=0, family="linear", noise=1.0).replace(
        A=[[0.7, -0.6], [0.6, 0.7]], measurement_cov=0.05
    )
    assert winner(sk.select(record(truth), orders=[1, 2], identifier="ml")).order == 2


def test_a_candidate_that_cannot_be_fitted_is_listed(truth):
    fit = sk.select(record(truth, 60), orders=[1, 12], models="linear", focuses="prediction", identifier="ml")
    assert "free parameters" in str(fit.candidates["status"].values[1])
    assert "1 of 2 candidates" in fit.warnings[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orders": []}, "empty"),
        ({"order": 2}, "orders"),
        ({"stabel": True}, "'stable'"),
        ({"orders": range(10**9)}, "from 1"),
    ],
)
def test_bad_requests(data, options, message):
    with pytest.raises(sk.SysidError, match=message):
        sk.select(data, **options)
