"""Evidence of how far to trust a model: validation, uncertainty and findings."""
