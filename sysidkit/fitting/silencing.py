"""The simulation focus for a grey box: its process noise is switched off, and what only fed that noise is held."""

from collections.abc import Iterator

import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import NumericalError, SysidError
from sysidkit.fitting.reach import own_sizes
from sysidkit.interfaces.held import Patterns, held_in, impose
from sysidkit.interfaces.model import Model, declared_in
from sysidkit.interfaces.parameter import Declaration
from sysidkit.models.grey_box import NOISE, arrays_of

_PROBE = 0.37  # Of an entry's size. No round number, so that the probe meets no symmetry of the model.
_FOLLOWERS = {*NOISE, "initial_cov"}  # A first state's spread is often worked out from the process noise.


def silenced(model: Model, held: Patterns) -> tuple[Model, dict[str, Array]]:
    """The grey box with no process noise, and the held entries with those added that then have no effect.

    They are held at 0 if that silences the noise. Otherwise they keep their values, and the model ignores its noise.
    """
    model = impose(model, held)
    noisy = model.replace(without_process_noise=False)
    idle = {name: mask for name in model.parameters if (mask := _feeds_only_noise(noisy, name)).any()}
    at_zero = {name: np.where(mask, 0.0, held_in(model, held, name)) for name, mask in idle.items()}
    if not model.options.get("without_process_noise") and _is_silent(model, at_zero):
        for name, mask in idle.items():
            if np.nan_to_num(held_in(model, held, name))[mask].any():
                raise SysidError(f"focus='simulation' holds {name} at 0, but fixed holds it at {held[name].tolist()}.")
        return impose(model, at_zero), {**held, **at_zero}
    as_given = {name: np.where(mask, model.parameters[name], held_in(model, held, name)) for name, mask in idle.items()}
    return model.replace(without_process_noise=True), {**held, **as_given}


def _is_silent(model: Model, patterns: Patterns) -> bool:
    try:
        with np.errstate(all="ignore"):
            arrays = arrays_of(impose(model, patterns).replace())
    except (SysidError, ArithmeticError, ValueError):
        return False
    return not any(arrays[name].any() for name in NOISE)


def _feeds_only_noise(model: Model, name: str) -> Array:
    """A mask of the parameter's entries that change the process noise, and nothing else that matters without it."""
    value = model.parameters[name]
    here = arrays_of(model)
    mask = np.zeros(np.shape(value), dtype=bool)
    for where, moved in _probes(value, declared_in(model)[name]):
        try:
            with np.errstate(all="ignore"):
                there = arrays_of(model.with_parameters({name: moved}))
        except NumericalError:
            continue
        changed = {key for key in here if not np.array_equal(here[key], there[key])}
        mask[where] = bool(changed.intersection(NOISE)) and changed <= _FOLLOWERS
    return mask


def _probes(value: Array, declared: Declaration) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each entry's index with the parameter moved in that entry. A covariance moves as a whole."""
    sizes = own_sizes(value)
    if declared.covariance:
        yield (), value + _PROBE * np.diag(np.diag(sizes))
        return
    for index in np.ndindex(np.shape(value)):
        moved = np.array(value)
        above = declared.upper - moved[index]
        below = moved[index] - declared.lower
        step = _PROBE * min(sizes[index], max(above, below))
        moved[index] += step if above >= below else -step
        yield index, moved
