"""Dotted paths that a release has documented, and that keep importing though their modules have moved."""

import sys
from importlib import import_module
from types import ModuleType

# The old module under `gcvax.estimators`, and where each of its names lives now.
MOVED = {
    "spline": {"smoothing_spline": "splines.smoothing"},
    "fit": {"Spline": "splines.results", "Splines": "splines.results"},
    "inputs": {"DoubtfulFitWarning": ".doubts"},
    "fir": {"identify_fir": "systems.fir", "FIR": "systems.fir_result"},
    "arx": {"identify_arx": "systems.arx", "ARX": "systems.arx_result"},
    "online": {"Online": "streams.online", "Estimate": "streams.estimates"},
    "online_spline": {"OnlineSpline": "streams.online_spline"},
    "online_systems": dict.fromkeys(["OnlineSystem", "OnlineFIR", "OnlineARX"], "streams.online_systems"),
    "loading": {"load": "streams.loading"},
}


def install() -> None:
    package = import_module("gcvax.estimators")
    for old, homes in MOVED.items():
        alias = ModuleType(f"{package.__name__}.{old}")
        for name, home in homes.items():
            setattr(alias, name, getattr(import_module(f".{home}", package.__name__), name))
        sys.modules[alias.__name__] = alias
        setattr(package, old, alias)
