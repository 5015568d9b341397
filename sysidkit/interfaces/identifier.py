"""The interface of an identification method."""

from abc import ABC, abstractmethod

from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.problem import Problem


class Identifier(ABC):
    """Turns a `Problem` into a `Fit`, without naming a concrete model or estimator. Options are attrs fields."""

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise `SysidError` if this method cannot honour the problem. Called for a whole chain before any work."""

    @abstractmethod
    def identify(self, problem: Problem) -> Fit:
        """Fit the problem, in the problem's own units. `sysidkit.Progress` keeps the history and builds the `Fit`."""
