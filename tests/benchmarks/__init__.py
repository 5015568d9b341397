"""Measurements for the manual. Each module says how to run it."""
