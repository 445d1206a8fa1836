"""Curves through noisy samples: the estimators, their results and their plots."""
