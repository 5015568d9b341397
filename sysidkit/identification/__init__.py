"""The calls that turn records into fits: `identify`, `select` and `identify_batch`."""
