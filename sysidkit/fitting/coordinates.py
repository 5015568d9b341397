"""Unconstrained coordinates of order one for the free entries of one parameter."""

import math
from typing import Any

import numpy as np

from sysidkit.arrays import Array
from sysidkit.interfaces.held import covariance_blocks
from sysidkit.interfaces.parameter import Declaration

_ONE = np.ones(1)


class Entries:
    """Free entries, each in its own unit; by a logarithm beside one bound, and by a logit between two."""

    def __init__(self, value: Array, pattern: Array, declared: Declaration, scaled: bool) -> None:
        self._value, self._free = np.array(value), np.isnan(pattern)
        self._whole, self._lower, self._upper = bool(self._free.all()), declared.lower, declared.upper
        self._bounds = math.isfinite(self._lower) + math.isfinite(self._upper)
        self._edge, self._sign = (self._lower, 1.0) if math.isfinite(self._lower) else (self._upper, -1.0)
        free, largest = self._value[self._free], np.abs(self._value).max() or 1.0
        self._unit: Any = _ONE if scaled else np.where(np.abs(free) > 1e-3 * largest, np.abs(free), largest)
        if self._bounds == 2:
            share = np.clip((free - self._lower) / (self._upper - self._lower), 1e-12, 1 - 1e-12)
            share = np.where(free == self._lower, 1e-3, np.where(free == self._upper, 1 - 1e-3, share))
            self.start = np.log(share / (1 - share))
        elif self._bounds == 1:
            distance = np.abs(free - self._edge)
            self._unit = np.where(distance > 0, distance, 1e-3 * largest)
            self.start = np.zeros(len(free))
        else:
            self.start = free / self._unit

    def value(self, z: Array) -> Array:
        if self._bounds == 2:
            free = self._lower + (self._upper - self._lower) / (1 + np.exp(-z))
        else:
            free = self._edge + self._sign * self._unit * np.exp(z) if self._bounds else z * self._unit
        if self._whole:
            return free.reshape(self._value.shape)
        value = self._value.copy()
        value[self._free] = free
        return value

    def gradient(self, z: Array, slope: Array) -> Array:
        free = slope.ravel() if self._whole else slope[self._free]
        if self._bounds == 2:
            return free * (self._upper - self._lower) / (2 + 2 * np.cosh(z))
        if self._bounds:
            return free * self._sign * self._unit * np.exp(z)
        return free if self._unit is _ONE else free * self._unit

    def curvature(self, z: Array, slope: Array) -> Array:
        """The size of the second-order term that the map itself adds to the objective."""
        return np.diag(np.abs(self.gradient(z, slope)) * bool(self._bounds))


class Covariance:
    """held + floor + (U L)(U L)', with L triangular in each free block and U that block's eigenvectors at the start.

    The eigenvectors keep L well conditioned as the matrix loses rank. Free entries of a partly held block have no
    such factor: they are coordinates themselves, and `value` gives NaN where they make the matrix indefinite.
    """

    def __init__(self, value: Array, pattern: Array, floor: Array, scaled: bool) -> None:
        size, variance = len(value), np.abs(np.diag(value))
        blocks, loose = covariance_blocks(pattern)
        spread = np.sqrt(np.where(variance > 0, variance, variance.max() or 1.0))
        spread = np.maximum(spread, 1e-2) if scaled else spread
        self._base, self._basis = np.where(np.isnan(pattern), 0.0, pattern), np.zeros((size, size))
        factor, triangle = np.zeros((size, size)), np.zeros((size, size), dtype=bool)
        for index in blocks:
            block = np.ix_(index, index)
            self._base[index, index] = np.maximum(floor, 1e-14 * spread**2)[index]
            values, vectors = np.linalg.eigh((value - self._base)[block] / np.outer(spread[index], spread[index]))
            self._basis[block] = spread[index, None] * vectors[:, ::-1]
            factor[index, index] = np.sqrt(np.maximum(values[::-1], 1e-14))
            triangle[block] = np.tri(len(index), dtype=bool)
        self._triangle, self._count = np.nonzero(triangle), int(triangle.sum())
        self._flat = np.flatnonzero(triangle)
        self._loose = np.nonzero(np.tril(loose)) if loose.any() else None
        self._units, self._floor = np.outer(spread, spread), np.diag(floor * np.diag(loose))
        self.start = factor[self._triangle]
        if self._loose:
            self.start = np.concatenate([self.start, (value / self._units)[self._loose]])

    def _factor(self, z: Array) -> Array:
        L = np.zeros(self._base.shape)
        L.put(self._flat, z[: self._count])
        return self._basis.dot(L)

    def value(self, z: Array) -> Array:
        factor = self._factor(z)
        value = self._base + factor.dot(factor.T)
        if self._loose:
            value[self._loose] = value[self._loose[::-1]] = z[self._count :] * self._units[self._loose]
            if np.linalg.eigvalsh((value - self._floor) / self._units)[0] < -1e-13:
                value[:] = np.nan
        return value

    def gradient(self, z: Array, slope: Array) -> Array:
        result = 2 * self._basis.T.dot(slope).dot(self._factor(z)).take(self._flat)
        if self._loose:
            return np.concatenate([result, (slope * self._units * (2 - np.eye(len(slope))))[self._loose]])
        return result

    def curvature(self, z: Array, slope: Array) -> Array:
        """The size of the second-order term that squaring adds. It is all the curvature left where a variance is 0."""
        values, vectors = np.linalg.eigh(self._basis.T @ slope @ self._basis)
        rows, columns = self._triangle
        result = np.zeros((len(z), len(z)))
        size = (vectors * np.abs(values)) @ vectors.T
        result[: self._count, : self._count] = 2 * size[np.ix_(rows, rows)] * (columns == columns[:, None])
        return result
