"""The papers' experiments. Each module has a `run` that a file in configs/ names."""
