"""A caller's times, arrays and frames, checked and taken apart into series."""
