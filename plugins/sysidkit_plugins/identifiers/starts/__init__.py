"""Non-iterative estimates of a black box. Each finds a sequence of states, and regressions then give the rest."""

import functools
from collections.abc import Callable

import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.starts.adoption import adopt
from sysidkit_plugins.identifiers.starts.canonical import canonical
from sysidkit_plugins.identifiers.starts.ho_kalman import ho_kalman
from sysidkit_plugins.identifiers.starts.lag_bank import lag_bank
from sysidkit_plugins.identifiers.starts.random_modes import random_modes
from sysidkit_plugins.identifiers.starts.record import Record

_METHODS: dict[str, Callable[[Record], sk.StateSpace]] = {
    "canonical": canonical,
    "canonical_short": functools.partial(canonical, stretch=0.4),
    "canonical_long": functools.partial(canonical, stretch=3.0),
    "ho_kalman": ho_kalman,
    "ho_kalman_long": functools.partial(ho_kalman, stretch=3.0),
    "lag_bank": lag_bank,
    "lag_bank_short": functools.partial(lag_bank, stretch=0.3),
}
NEED_INPUTS = frozenset({"ho_kalman", "ho_kalman_long", "lag_bank", "lag_bank_short"})


@np.errstate(all="ignore")
def estimate(problem: sk.Problem, kind: str, rng: np.random.Generator | None = None) -> sk.Model:
    """A model that meets the problem's constraints. The kind "random" needs `rng`."""
    record = Record(problem)
    if kind == "random":
        assert rng is not None
        return adopt(problem, random_modes(record, rng))
    return adopt(problem, _METHODS[kind](record))
