"""Choosing parameters: grids, the search for γ, and gradient descent."""
