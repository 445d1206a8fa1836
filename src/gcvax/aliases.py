"""Dotted paths that a release has documented, and that keep importing though their modules have moved."""

import sys
from importlib import import_module
from types import ModuleType

# Each old module under `gcvax`, and the names that it held.
MOVED = {
    "estimators.spline": ["smoothing_spline"],
    "estimators.fit": ["Spline", "Splines"],
    "estimators.inputs": ["DoubtfulFitWarning"],
    "estimators.fir": ["identify_fir", "FIR"],
    "estimators.arx": ["identify_arx", "ARX"],
    "estimators.online": ["Online", "Estimate"],
    "estimators.online_spline": ["OnlineSpline"],
    "estimators.online_systems": ["OnlineSystem", "OnlineFIR", "OnlineARX"],
    "estimators.loading": ["load"],
    "estimators.residuals": ["plot_residuals"],
    "estimators.splines.denoising": ["denoise", "Denoised", "DenoisedSplines"],
    "estimators.splines.denoising.estimator": ["denoise"],
    "estimators.splines.denoising.results": ["Denoised", "DenoisedSplines"],
    "estimators.splines.groups": ["Groups"],
    "estimators.splines.results": ["Spline", "Splines"],
    "estimators.splines.smoothing": ["smoothing_spline"],
    "estimators.splines.smoothing.estimator": ["smoothing_spline"],
    "estimators.streams.estimates": ["Estimate"],
    "estimators.streams.loading": ["load"],
    "estimators.streams.online": ["Online"],
    "estimators.streams.online_spline": ["OnlineSpline"],
    "estimators.streams.online_systems": ["OnlineSystem", "OnlineFIR", "OnlineARX"],
    "estimators.systems.arx": ["identify_arx"],
    "estimators.systems.arx_result": ["ARX"],
    "estimators.systems.fir": ["identify_fir"],
    "estimators.systems.fir_result": ["FIR"],
    "filters.drivers": ["score"],
    "filters.scores": ["Scores"],
}
# Where the names live that the package itself does not export.
HOMES = dict.fromkeys(["Online", "OnlineSystem"], "gcvax.streams.online_systems")


def install() -> None:
    for old, names in MOVED.items():
        module = _module(f"gcvax.{old}")
        for name in names:
            setattr(module, name, getattr(import_module(HOMES.get(name, "gcvax")), name))
    # The released signature of `Splines` shows this class as a default, under that path.
    results = sys.modules["gcvax.estimators.splines.results"]
    results.__file__ = sys.modules[results.Spline.__module__].__file__
    results.Spline.__module__ = results.__name__


def _module(path: str) -> ModuleType:
    """It is made if it is not there, with the packages above it."""
    if path not in sys.modules:
        package, _, last = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        setattr(_module(package), last, sys.modules[path])
    return sys.modules[path]
