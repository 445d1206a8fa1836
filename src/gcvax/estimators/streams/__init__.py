"""The online estimators and their checkpoints."""
