"""One step of the filter, in each numerical form. Start at `covariance.py`."""
