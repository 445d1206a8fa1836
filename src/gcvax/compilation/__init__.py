"""When a function is compiled, how thoroughly, and where the result is kept."""
