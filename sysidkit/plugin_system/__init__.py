"""How components are found and built: hooks, the registry and options."""
