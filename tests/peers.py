"""Our models in statsmodels, for tests and benchmarks."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def statsmodels_smoother(model, data):
    """Set up to give the states, their covariances and the lag-one covariances."""
    form, u = model.state_space(), data["u"].values
    peer = KalmanSmoother(len(form.D), len(form.A))
    peer.bind(data["y"].values.copy())
    peer["design"] = np.einsum("tk,kij->ijt", model.features(u), form.C) if len(form.C) > 1 else form.C[0]
    peer["obs_intercept"] = (u @ form.D.T + form.output_offset).T
    peer["state_intercept"] = (u @ form.B.T + form.state_offset).T
    peer["transition"], peer["selection"] = form.A, np.eye(len(form.A))
    peer["state_cov"], peer["obs_cov"] = form.process_cov, form.measurement_cov
    peer.initialize_known(form.initial_mean.copy(), form.initial_cov.copy())
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True, smoother_state_autocov=True)
    return peer
