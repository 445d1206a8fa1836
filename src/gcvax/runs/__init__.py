"""A researcher's own function, run from a config into a folder that records it."""
