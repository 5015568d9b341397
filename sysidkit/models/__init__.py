"""Base classes of models that lower themselves to the form."""
