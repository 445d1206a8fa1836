"""A fitted curve, whichever estimator made it: its results, what is asked of it, and its plots."""
