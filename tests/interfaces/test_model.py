import attrs
import numpy as np
import pytest

import sysidkit as sk
from systems import standard


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"process_cov": [[1, 0.5], [0, 1]]}, "process_cov must be symmetric"),
        ({"initial_cov": [[1, 2], [2, 1]]}, "initial_cov must be positive semi-definite"),
        ({"process_cov": [[1, 0], [0, -1e-12]]}, "process_cov must be positive semi-definite"),
        ({"measurement_cov": -1}, "measurement_cov must be positive semi-definite"),
        ({"C": np.ones((2, 2, 1))}, r"C has shape \(2, 2, 1\); expected \(2, 1, 2\)"),
        ({"C": np.ones((3, 1, 2))}, r"C has shape \(3, 1, 2\); expected \(2, 1, 2\)"),
        ({"C": np.ones((1, 2))}, r"C has shape \(1, 2\); expected \(2, 1, 2\)"),
        ({"A": np.ones((2, 3))}, r"A has shape \(2, 3\); expected \(2, 2\)"),
        ({"B": np.ones((1, 2))}, r"B has shape \(1, 2\); expected \(2, "),
        ({"process_cov": 0.1}, r"process_cov has shape \(\); expected \(2, 2\)"),
        ({"A": [[np.nan, 0], [0, 0]]}, "A must be finite"),
        ({"A": None}, "No value was given for A"),
        ({"proces_cov": 1}, "Did you mean 'process_cov'"),
    ],
)
def test_a_bad_parameter_is_named(change, message):
    with pytest.raises(sk.SysidError, match=message):
        standard(**change)


def test_a_transposed_linear_c(truth):
    with pytest.raises(sk.SysidError, match=r"C has shape \(2, 1\); expected \(1, 2\)"):
        sk.create_model("linear", **truth.parameters | {"C": truth.C[0].T})


def test_defaults_equality_and_immutability(truth):
    assert truth.sizes == {"state": 2, "input": 1, "output": 1, "feature": 2}
    assert (truth.D.tolist(), truth.initial_mean.tolist()) == ([[0]], [0, 0])
    assert truth == standard() != truth.replace(D=1)
    with pytest.raises(ValueError, match="read-only"):
        truth.A[0, 0] = 1
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        truth.A = 1


def test_a_forgotten_decorator_is_pointed_out():
    class Undecorated(sk.GreyBox):
        pole: float = sk.parameter(default=0.5)

        def matrices(self):
            return {"A": self.pole, "C": 1, "measurement_cov": 1}

    with pytest.raises(sk.SysidError, match="@attrs.frozen"):
        Undecorated()
