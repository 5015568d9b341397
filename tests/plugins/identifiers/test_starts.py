"""Cold starts, on simulated plants: slow ones, and the families and noises beyond the paper's."""

import attrs
import numpy as np
import pytest

import sysidkit as sk
from benchmarks.random_systems import bilinear_case
from systems import poles, random_model, record, response_error, standard

pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")


def steps(rng, samples, hold, levels=(-1.0, 1.0)):
    return np.repeat(rng.choice(levels, samples // hold), hold)


def lags_in_series(lags, noise):
    first, second = np.exp(-1 / np.array(lags))
    return sk.create_model(
        "linear",
        A=[[first, 0], [1 - second, second]],
        B=[[1 - first], [0]],
        C=[[0, 1]],
        initial_cov=0,
        process_cov=0,
        measurement_cov=noise**2,
    )


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
@pytest.mark.parametrize(
    ("seed", "lags", "samples", "hold", "noise"),
    [
        (0, (300, 1500), 20_000, 400, 0.05),
        (1, (300, 1500), 20_000, 1000, 0.05),
        (2, (150, 900), 12_000, 200, 0.03),
        (3, (100, 400), 6000, 300, 0.1),
        (4, (500, 800), 10_000, 500, 0.08),
    ],
)
def test_lags_of_hundreds_of_samples_are_found(seed, lags, samples, hold, noise, focus):
    truth = lags_in_series(lags, noise)
    data = sk.simulate(truth, steps(np.random.default_rng(seed), samples, hold), noise=True, seed=seed)
    fit = sk.identify(data, 2, "linear", {"name": "auto", "max_starts": 4}, focus=focus)
    assert fit.log_likelihood > sk.log_likelihood(truth, data)
    assert np.sort(-1 / np.log(np.abs(poles(fit.model)))) == pytest.approx(lags, rel=0.25)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_ml_alone_finds_them_too_across_gaps_and_experiments(focus):
    truth = lags_in_series((100, 400), 0.05).replace(initial_mean=[0.5, -0.5])
    rng = np.random.default_rng(0)
    data = sk.concat([sk.simulate(truth, steps(rng, 4000, 200), noise=True, seed=seed) for seed in range(2)])
    data["y"][1000:2000] = np.nan
    assert sk.identify(data, 2, "linear", "ml", focus=focus).log_likelihood > sk.log_likelihood(truth, data)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
@pytest.mark.parametrize("seed", range(3))
def test_a_saturating_valve_before_a_second_order_lag(seed, focus):
    rng = np.random.default_rng(seed)
    plant = lags_in_series((3 + seed, 8), 0.01)

    def run():
        opening = np.repeat(rng.uniform(0, 100, 100), 15)
        flow = np.tanh((opening - 40) / (20 - 3 * seed))
        return sk.dataset(opening, plant.simulate(flow[:, None], rng))

    train, test = run(), run()
    curved, straight = (sk.identify(train, 2, family, focus=focus) for family in ("hammerstein", "linear"))
    assert sk.validate(curved, test)["simulation_fit"].item() > 93
    assert sk.validate(straight, test)["simulation_fit"].item() < 80


@pytest.mark.parametrize(("seed", "identifier"), [(1, "subspace"), (4, "subspace"), (0, "em"), (4, "ml"), (1, "auto")])
def test_bilinear_dynamics_from_no_guess(seed, identifier):
    truth, data = bilinear_case(seed)
    data["y"][np.random.default_rng(seed).random(1000) < 0.02] = np.nan
    order = truth.sizes["state"]
    fit = sk.identify(data, order, "bilinear", identifier)
    if identifier == "subspace":
        assert fit.log_likelihood > sk.identify(data, order, "linear", "subspace").log_likelihood
    else:
        assert fit.log_likelihood > sk.log_likelihood(truth, data)


@attrs.frozen
class Throttled(sk.MatrixModel):
    """An outside family whose g does not contain u."""

    def input_features(self, u):
        return np.column_stack([np.tanh(u), u**2])

    def transition_features(self, u):
        return (u > 0) * 1.0


@pytest.mark.parametrize(
    ("identifier", "focus"),
    [("em", "prediction"), ("ml", "prediction"), ("auto", "prediction"), ("ml", "simulation"), ("auto", "simulation")],
)
def test_an_outside_family_with_held_entries_and_missing_outputs(identifier, focus):
    arrays = {"B": [[1.0, 0.3], [-0.5, 0.2]], "C": [[[1.0, -0.3]]], "D": 0, "N": [[[-0.3, 0.1], [0.0, 0.15]]]}
    truth = Throttled(**standard(process_cov=1e-3 * np.eye(2)).parameters | arrays)
    data = record(truth, 800, missing=0.05)
    fit = sk.identify(data, 2, Throttled, identifier, fixed={"D": 0}, focus=focus)
    assert not fit.model.D.any()
    assert response_error(fit.model, truth) < 0.05


@pytest.mark.parametrize("identifier", ["subspace", "em", "ml", "auto"])
def test_correlated_noise_from_no_guess(identifier):
    gain = np.array([[1.5], [-0.8]])
    base = random_model(2, family="linear")
    truth = base.replace(process_cov=0.1 * gain @ gain.T, cross_cov=0.1 * gain, measurement_cov=0.1)
    data = record(truth, 2000)
    fit = sk.identify(data, 2, "linear", identifier, noise="correlated")
    assert fit.log_likelihood > sk.log_likelihood(truth, data) - (30 if identifier == "subspace" else 2)


@pytest.mark.parametrize(
    ("identifier", "focus"),
    [("subspace", "prediction"), ("em", "prediction"), ("auto", "prediction"), ("auto", "simulation")],
)
def test_a_first_state_for_each_experiment_from_no_guess(identifier, focus):
    truth = lags_in_series((3, 10), 0.01)
    firsts = [0.0, 3.0, -2.0, 1.0]
    data = sk.concat([record(truth.replace(initial_mean=[x, x]), 120, seed) for seed, x in enumerate(firsts)])
    model = sk.identify(data, 2, "linear", identifier, initial_state="each", focus=focus).model
    levels = model.initial_means @ model.C[0]
    assert levels - levels[0] == pytest.approx(firsts, abs=0.3 if identifier == "subspace" else 0.05)
