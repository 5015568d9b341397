"""The built-in components, found through entry points like any other plugin's."""
