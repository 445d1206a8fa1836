"""One call per job, on host data."""
