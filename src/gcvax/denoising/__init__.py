"""`denoise`: the signal in a series, under a model of the noise that is found from the data."""
