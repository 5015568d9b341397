"""Pipeline files: parsing, checking and running."""
