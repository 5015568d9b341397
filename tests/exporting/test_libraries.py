import attrs
import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sysidkit as sk
from general_models import Spring, linear
from systems import random_model


@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1.0, 3600.0]))
def test_sampling_the_continuous_system_gives_the_discrete_one(seed, dt):
    model = random_model(seed, 3, 2, 2)
    model = model.replace(A=0.5 * np.eye(3) + 0.4 * model.A, dt=dt)
    again = sk.to_scipy(model, [1, 2], continuous=True).to_discrete(dt)
    discrete = sk.to_scipy(model, [1, 2])
    for name in "ABCD":
        assert_allclose(getattr(again, name), getattr(discrete, name), atol=1e-9)


def test_an_integrator_has_a_continuous_system():
    sampled = control.c2d(control.ss(control.tf([0.02], [12, 1, 0])), 0.5)
    system = sk.to_control(linear(sampled.A, sampled.B, sampled.C, dt=0.5), continuous=True)
    assert system.isctime(strict=True)
    assert_allclose(system(0.3j), 0.02 / (0.3j * (3.6j + 1)))


@pytest.mark.parametrize("dt", [None, 0.1, 2.0])
def test_a_physical_model_gives_its_own_matrices(dt):
    system = sk.to_scipy(Spring(dt=dt), continuous=True)
    assert system.dt is None
    assert_allclose(np.hstack([system.A, system.B]), [[0, 1, 0], [-4, -0.4, 12]])


@pytest.mark.parametrize("A", [-0.3, 0.0, [[-0.5, 1e-17], [-1e-17, -0.5]]])
def test_a_pole_that_sampling_cannot_give_is_refused(A):
    states = len(np.atleast_2d(A))
    with pytest.raises(sk.SysidError, match="no continuous-time equivalent"):
        sk.to_scipy(linear(A, np.ones((states, 1)), np.ones(states)), continuous=True)


def test_dead_time_is_held_in_discrete_time_and_named_in_continuous_time():
    model = linear(0.5, [[1, 2]], 1, D=[[0.3, 0.4]], delays=[0, 25], dt=0.2)
    z = np.exp(0.3j)
    assert_allclose(sk.to_control(model)(z), [[1 / (z - 0.5) + 0.3, (2 / (z - 0.5) + 0.4) / z**25]])
    for export in (sk.to_scipy, sk.to_control):
        with pytest.warns(sk.SysidWarning, match="leaves out the dead time.*: 5 on 'u2'"):
            assert len(export(model, continuous=True).A) == 1
    with pytest.raises(sk.SysidError, match="each becomes a state"):
        sk.to_scipy(model.replace(delays=[0, 10**6]))


def test_every_channel_keeps_a_label_of_its_own(fit):
    names = dict.fromkeys(["a.b", "a_b", "a_b_2", "c.d"], "")
    named = attrs.evolve(fit, model=linear(0.5, [[1, 2, 3, 4]], 1), inputs=names)
    assert sk.to_control(named).input_labels == ["a_b_3", "a_b", "a_b_2", "c_d"]
