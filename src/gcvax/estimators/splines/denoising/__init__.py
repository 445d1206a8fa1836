"""`denoise`: a spline whose model of the noise and of the smoothness is found from the data."""
