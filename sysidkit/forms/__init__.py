"""The StateSpace form, and the base classes of models that lower themselves to it."""
