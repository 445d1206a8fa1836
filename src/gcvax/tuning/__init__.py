"""Choosing parameters: grids, line search and gradient descent."""
