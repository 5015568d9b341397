"""Files as bytes: a first look at one, its text, and writing one whole."""
