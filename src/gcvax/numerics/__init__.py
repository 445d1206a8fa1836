"""Small-matrix algebra, the fused loop and precision."""
