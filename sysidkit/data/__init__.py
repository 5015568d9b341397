"""Datasets, and the plain arrays that estimators see."""
