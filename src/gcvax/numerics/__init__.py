"""Small-matrix algebra, loops, precision and the settings that they run under."""
