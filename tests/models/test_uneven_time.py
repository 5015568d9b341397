import attrs
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import sysidkit as sk
from grey_boxes import TRUE_HOUSE, House, Lag, house_record, lag_record


@attrs.frozen
class HeldHouse(House):
    hold = "constant"


def independent_filter(model, data):
    """The log-likelihood and the predictions, with scipy's exponential and Lyapunov solver at each step."""
    given = {name: np.atleast_2d(value) for name, value in model.matrices().items()}
    A, B, C, W, R = (given[name] for name in ("A", "B", "C", "process_intensity", "measurement_cov"))
    x, P = given["initial_mean"][0], given["initial_cov"]
    stationary = scipy.linalg.solve_continuous_lyapunov(A, -W)
    joint = np.zeros((6, 6))  # The states, the inputs and the inputs' rates.
    joint[:2, :2], joint[:2, 2:4], joint[2:4, 4:] = A, B, np.eye(2)
    time, u, y = (data[name].values for name in ("time", "u", "y"))
    total, predictions = 0.0, []
    for t in range(len(y)):
        predictions.append((C @ x).item())
        if not np.isnan(y[t, 0]):
            error, variance = y[t, 0] - predictions[-1], (C @ P @ C.T + R).item()
            total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
            gain = P @ C[0] / variance
            x, P = x + gain * error, P - variance * np.outer(gain, gain)
        if t + 1 < len(y) and (h := time[t + 1] - time[t]):
            step = scipy.linalg.expm(joint * h)[:2]
            x = step @ np.concatenate([x, u[t], (u[t + 1] - u[t]) / h * (model.hold == "linear")])
            P = step[:, :2] @ (P - stationary) @ step[:, :2].T + stationary
    return total, np.array(predictions)


@pytest.fixture(scope="module")
def data():
    """With a missing output, a repeated stamp and a gap of a week."""
    record = house_record(0, 120, uneven=True)
    time = record["time"].values.copy()
    time[30] = time[29]
    time[80:] += 7 * 86400
    record = sk.simulate(TRUE_HOUSE, record.assign_coords(time=time), noise=True, seed=1)
    record["y"][10] = np.nan
    return record


@pytest.mark.parametrize("estimator", ["kalman", "reference"])
@pytest.mark.parametrize("family", [House, HeldHouse])
def test_the_likelihood_and_predictions_match_an_independent_filter(data, family, estimator):
    model = family(**TRUE_HOUSE.parameters)
    expected, predictions = independent_filter(model, data)
    assert sk.log_likelihood(model, data, estimator) == pytest.approx(expected, rel=1e-12, abs=1e-8)
    assert_allclose(sk.predict(model, data, estimator=estimator)["y_mean"][:, 0], predictions, rtol=1e-10)


@pytest.mark.parametrize("uneven", [False, True])
def test_the_gradient_matches_differences_of_the_independent_filter(uneven):
    record, model = house_record(1, 40, uneven), House()
    gradient = sk.log_likelihood_gradient(model, record)[1]
    for name, value in model.parameters.items():
        low, high = (independent_filter(model.replace(**{name: value * k}), record)[0] for k in (1 - 1e-5, 1 + 1e-5))
        assert gradient[name] == pytest.approx((high - low) / (2e-5 * value), rel=1e-5), name


def test_dropping_rows_is_the_same_as_missing_their_outputs():
    record = lag_record(0, 100)
    kept = np.flatnonzero((np.arange(100) % 10 == 0) | (np.random.default_rng(0).random(100) < 0.5))
    thinned = sk.dataset(record["u"][kept], record["y"][kept], time=kept)
    missing = record.assign(y=record["y"].where(record["time"].isin(kept)))
    assert sk.log_likelihood(Lag(), thinned) == pytest.approx(sk.log_likelihood(Lag(), missing), abs=1e-9)


def test_a_fit_is_validated_stored_and_used(tmp_path):
    train, test = (lag_record(seed, uneven=True) for seed in (0, 1))
    fit = sk.identify(train, initial=Lag(lag=20, gain=0.5), identifier="ml", fixed={"leak": 0.02})
    assert_allclose([fit.model.lag, fit.model.gain], [5, 2], rtol=0.1)
    scores = sk.validate(fit, test, horizon=3)
    assert 70 < scores["simulation_fit"].item() < scores["prediction_fit"].item()
    assert scores["whiteness_p"].item() > 0.01
    assert (scores["time"] == test["time"]).all()
    assert "uneven" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(sk.SysidWarning, match="stored matrices only"):
        stand_in = sk.load(tmp_path / "fit.nc")
    with pytest.raises(sk.SysidError, match="evenly spaced"):
        sk.log_likelihood(stand_in, test)


def test_the_stamps_survive_joining_cutting_and_files(data, tmp_path):
    even = house_record(1, 40)
    joined = sk.concat([sk.dataset(even["u"], even["y"], dt=1800), data])
    alone = sk.log_likelihood(TRUE_HOUSE, data)
    assert sk.log_likelihood(TRUE_HOUSE, joined) == pytest.approx(sk.log_likelihood(TRUE_HOUSE, even) + alone)
    assert sk.log_likelihood(TRUE_HOUSE, joined.isel(time=slice(40, None))) == pytest.approx(alone)
    sk.write(joined, tmp_path / "log.nc")
    assert sk.log_likelihood(TRUE_HOUSE, sk.read(tmp_path / "log.nc")) == sk.log_likelihood(TRUE_HOUSE, joined)


def test_a_model_in_discrete_time_is_refused_with_the_cure():
    record = lag_record(0, uneven=True)
    for call in (lambda: sk.identify(record, 1), lambda: sk.select(record, 1)):
        with pytest.raises(sk.SysidError, match=r"evenly spaced.*sk.resample.*continuous"):
            call()
    with pytest.warns(sk.SysidWarning, match="bins hold no sample"):
        even = sk.resample(record, 1.0)
    assert sk.identify(even, 1, "linear", identifier="ml").model.dt == 1


def test_stamps_that_are_even_suit_any_model():
    record = lag_record(0)
    stamped = sk.dataset(record["u"], record["y"], time=1.7e9 + 0.1 * np.arange(300))
    assert sk.identify(stamped, 1, "linear", identifier="ml").model.dt == pytest.approx(0.1)


def test_dates_become_seconds():
    dates = pd.to_datetime(["2024-03-31 01:30", "2024-03-31 03:30", "2024-03-31 03:45"]).tz_localize("Europe/Paris")
    record = sk.dataset(None, [1.0, 2.0, 3.0], time=dates)
    assert record["time"].values.tolist() == [0, 3600, 4500]
    assert (record["time"].attrs["units"], record.attrs["start_time"]) == ("s", "2024-03-31T00:30")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": [0, 2, 1]}, "backward from sample 1"),
        ({"time": [0, np.nan, 1]}, "Sample 1 has no time stamp"),
        ({"time": [1, 1, 1]}, "does not advance"),
        ({"time": [0, 1]}, "one stamp for each of the 3"),
        ({"time": ["a", "b", "c"]}, "time must be"),
        ({"time": [0, 1, 3], "dt": 1}, "only one"),
    ],
)
def test_faulty_stamps_are_named(options, message):
    with pytest.raises(sk.SysidError, match=message):
        sk.dataset(None, [1.0, 2.0, 3.0], **options)
