"""`smoothing_spline`: one smoothness and white noise, with γ chosen by a criterion."""
