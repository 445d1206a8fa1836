"""What a fitted curve answers, whichever estimator fitted it: values, bands, peaks, areas, shapes and plots."""
