"""MATLAB files: their variables as arrays, and the names that simulators and test benches give to signals."""

from sysidkit_plugins.readers.matlab.reader import Matlab

__all__ = ["Matlab"]
