"""The parts of `gcvax stream`: its input, what it takes of that, and its checkpoint."""
