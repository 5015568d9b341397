"""Summaries, plots and the HTML report."""

import lazy_loader

# `sk.plots` is looked up as an attribute of this package.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["plots"])
