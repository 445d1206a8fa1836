"""The order of a plant and a first estimate of it, by Schwarz's criterion on the error in simulation."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gcvax.identification.plant import FLOOR, Plant
from gcvax.identification.records import filled
from gcvax.identification.subspace import Subspace
from gcvax.numerics.correlation import autocorrelation

ORDERS = 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20
LONGEST_HORIZON, MOST_SAMPLES = 40, 5000  # they bound the time
MOST_GROWTH = 1e6  # over the record, of a mode that can still be simulated
INSTABILITY = math.log(2)  # an unstable model must halve the mean square error, as most plants are stable


class Record(NamedTuple):
    """In units of each signal's size."""

    u: np.ndarray
    y: np.ndarray
    has_offset: bool


def start_for(record: Record, order: int | None) -> Plant:
    """A subspace estimate needs whole stretches, so gaps are bridged: by straight lines, then by a first model."""
    part = _fullest_part(record)
    plant = _best(part, _bridged(part.y), order)
    if np.isnan(part.y).any():
        simulated = plant.simulated(part.u)
        plant = _best(part, simulated + _bridged(part.y - simulated), order)
    return min(_plants(plant.A, plant.C, record), key=lambda one: error_of(one, record))


def _fullest_part(record: Record) -> Record:
    """Of a long record: the stretch in which the input moves most while every output is seen."""
    length = min(len(record.y), MOST_SAMPLES)
    activity = ~np.isnan(record.y) * np.append(0, np.square(np.diff(record.u, axis=0)).sum(1) + 1)[:, None]
    totals = np.vstack([np.zeros(record.y.shape[1]), activity.cumsum(0)])
    first = int((totals[length:] - totals[:-length]).min(1).argmax())
    return record._replace(u=record.u[first : first + length], y=record.y[first : first + length])


def _bridged(y: np.ndarray) -> np.ndarray:
    return np.column_stack([filled(column) for column in y.T])


def _best(record: Record, bridged: np.ndarray, order: int | None) -> Plant:
    """The best estimate often has spare states. Cut down, it gives better ones of lower orders than a subspace does."""
    orders = sorted({*ORDERS, order or 1})
    found = [one for horizon in _horizons(record) for one in _estimates(record, bridged, horizon, orders)]
    if not any(len(plant.A) >= (order or 1) for plant in found):
        remedy = "Record more" + ("." if order is None else ", or lower the order.")
        raise ValueError(f"These {len(record.y)} samples, with their gaps, do not determine such a model. {remedy}")
    errors = [error_of(plant, record) for plant in found]
    closest = found[np.argmin(errors)]
    cut = [plant for n in range(1, len(closest.A)) for plant in _plants(*closest.truncated(n, record.u), record)]
    errors += [error_of(plant, record) for plant in cut]
    price = price_of_a_parameter(closest, record)
    scored = [(error + price * plant.parameters, plant) for error, plant in zip(errors, found + cut, strict=True)]
    return min((pair for pair in scored if order in (None, len(pair[1].A))), key=itemgetter(0))[1]


def error_of(plant: Plant, record: Record) -> float:
    """The mean over the outputs of the log of the mean square error in simulation."""
    squares = np.nanmean((record.y - np.nan_to_num(plant.simulated(record.u), nan=np.inf)) ** 2, 0)
    return float(np.log(squares + FLOOR).mean()) + INSTABILITY * (plant.radius > 1)


def price_of_a_parameter(plant: Plant, record: Record) -> float:
    """Schwarz's, and what one more parameter gains by following errors that last for many samples."""
    misses, values = np.nan_to_num(record.y - plant.simulated(record.u)), np.isfinite(record.y).sum()
    correlations = autocorrelation(misses.T, [1])[0]
    duration = np.exp(np.log((1 + correlations) / (1 - correlations)).mean())
    return (math.log(values) + duration) / values


def _horizons(record: Record) -> list[int]:
    """The longest leaves about as many stretches as each has values."""
    width = record.u.shape[1] + record.y.shape[1]
    longest = min(len(record.y) // (2 * width + 2), LONGEST_HORIZON)
    return sorted({max(round(longest / 1.5**k), 2) for k in range(7)}) if longest >= 2 else []


def _estimates(record: Record, bridged: np.ndarray, horizon: int, orders: list[int]) -> Iterator[Plant]:
    is_usable = _is_near_a_value(record.y, horizon)
    if sliding_window_view(is_usable, 2 * horizon).all(1).sum() > 2 * horizon:
        subspace = Subspace.of(record.u, bridged, horizon, is_usable)
        for order in orders:
            yield from _plants(*subspace.dynamics(order), record) if order <= subspace.states.shape[1] else []


def _is_near_a_value(y: np.ndarray, horizon: int) -> np.ndarray:
    """Of every output. One that is measured seldom is bridged over its usual step."""
    times, is_near = np.arange(len(y)), np.ones(len(y), bool)
    for column in y.T:
        seen = np.flatnonzero(~np.isnan(column))
        gaps = np.diff(seen, prepend=-1, append=len(y))
        is_near &= ~np.isnan(column) | (gaps[np.searchsorted(seen, times)] <= horizon + 2 * np.median(gaps))
    return is_near


def _plants(A: np.ndarray, C: np.ndarray, record: Record) -> list[Plant]:
    """With these dynamics, and if they are unstable, with those poles mirrored in the unit circle."""
    poles, modes = np.linalg.eig(A)
    transitions = [A] if abs(poles).max() < MOST_GROWTH ** (1 / len(record.y)) else []
    if abs(poles).max() > 1:
        transitions.append((modes * (poles / np.maximum(abs(poles), 1) ** 2) @ np.linalg.pinv(modes)).real)
    return [Plant.fitted(transition, C, *record) for transition in transitions]
