"""A fitted curve, whichever estimator made it: what is asked of it, and its plots."""
