"""From a file as it was saved to an evenly sampled dataset."""
