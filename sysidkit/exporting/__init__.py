"""Hands a model to other tools."""
