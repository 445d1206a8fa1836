"""Estimators that take their samples as they come, and can be saved."""
