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
    "estimators.splines.smoothing": ["smoothing_spline"],
    "filters.scores": ["Scores"],
}
# Where the names live that the package itself does not export.
HOMES = dict.fromkeys(["Online", "OnlineSystem"], "gcvax.estimators.streams.online_systems")


def install() -> None:
    for old, names in MOVED.items():
        path = f"gcvax.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in names:
            setattr(module, name, getattr(import_module(HOMES.get(name, "gcvax")), name))
        package, _, last = path.rpartition(".")
        setattr(sys.modules[package], last, module)
