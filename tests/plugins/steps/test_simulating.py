import numpy as np
import pytest

import sysidkit as sk


def simulated(truth, first, second):
    step = {"use": "simulate", "model": truth, "samples": 400}
    return sk.run({"step": [step | first, step | {"into": "test"} | second]})


@pytest.mark.parametrize(
    ("first", "second", "seeds"),
    [({}, {}, [0, 1]), ({"seed": 0}, {}, [0, 1]), ({}, {"seed": 0}, [1, 0]), ({"seed": 5}, {}, [5, 0])],
)
def test_two_steps_with_default_seeds_are_independent(truth, first, second, seeds):
    context = simulated(truth, first, second)
    noises = [(part["y"] - sk.simulate(truth, part)["y"]).values.ravel() for part in (context.data, context.test)]
    assert abs(np.corrcoef(*noises)[0, 1]) < 0.2
    assert not context.data["u"].equals(context.test["u"])
    assert [step["seed"] for step in context.pipeline["step"]] == seeds
    assert sk.run(context.pipeline).test.equals(context.test)


def test_equal_seeds_are_obeyed(truth):
    context = simulated(truth, {"seed": 2}, {"seed": 2})
    assert context.data.equals(context.test)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": None}, "needs a value for 'samples'"),
        ({"input": "data"}, "drawn input"),
        ({"model": "fit"}, "needs 'fit'"),
    ],
)
def test_faults_are_found_up_front(truth, change, message):
    with pytest.raises(sk.SysidError, match=f"Step 2 .*{message}"):
        simulated(truth, {}, change)
