"""Estimates of the whole path from the whole series."""
