"""The kinds of model that `gcvax identify` fits."""
