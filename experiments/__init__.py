"""The papers' experiments. Each module has a `Config` and a `run` that returns a summary and figures."""
