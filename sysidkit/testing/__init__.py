"""A conformance suite for plugins. In a test module, one line runs every check that applies to a component::

test_conformance = sysidkit.testing.suite(MyIdentifier())
"""

from sysidkit.testing.collection import Check, checks, suite

__all__ = ["Check", "checks", "suite"]
