"""`smoothing_spline`: one series or many, with γ chosen from the data."""
