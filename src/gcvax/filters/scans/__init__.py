"""The ways to run the step over a series. Start at `sequential.py`."""
