"""The built-in identification methods."""

import sysidkit as sk
from sysidkit_plugins.identifiers.auto import Auto
from sysidkit_plugins.identifiers.em import ExpectationMaximisation
from sysidkit_plugins.identifiers.ml import MaximumLikelihood
from sysidkit_plugins.identifiers.subspace import Subspace


@sk.hookimpl
def sysidkit_identifiers() -> dict[str, type[sk.Identifier]]:
    return {"subspace": Subspace, "em": ExpectationMaximisation, "ml": MaximumLikelihood, "auto": Auto}
