"""The orders and the delay of an ARX model, by how well least squares simulates the end of the record."""

from itertools import product
from typing import NamedTuple

import numpy as np

from gcvax.identification.difference_equation import MOST_COEFFICIENTS, Structure
from gcvax.identification.records import filled, size_of
from gcvax.numerics.checks import checked_count, require

MOST_LAGS, LONGEST_DELAY, MOST_SAMPLES = 12, 100, 10_000
HELD_OUT = 0.3  # of the record, as `gcvax identify` does
STILL = HELD_OUT / 100  # of the input's movement, which is a tenth of its usual size
ALIKE = 1.03  # simulation errors within this factor of the best, among which Schwarz's criterion decides


class _Judged(NamedTuple):
    simulation_error: float
    schwarz: float
    structure: Structure


def structure_for(
    u: np.ndarray, y: np.ndarray, na: int | str, nb: int | str, delay: int | str, offset: bool
) -> Structure:
    """What is "auto" is chosen."""
    given, inputs = {"na": na, "nb": nb, "delay": delay}, u.shape[1]
    for name, value in given.items():
        require(
            not isinstance(value, str) or value == "auto", f'{name} must be a whole number or "auto", but is {value!r}.'
        )
    fixed = {
        name: checked_count(name, value, int(name == "nb"))
        for name, value in given.items()
        if not isinstance(value, str)
    }
    least = Structure.of(fixed.get("na", 0), fixed.get("nb", 1), fixed.get("delay", 0), offset, inputs)
    if len(fixed) == len(given):
        return least

    u, y = u[-MOST_SAMPLES:] / size_of(u), y[-MOST_SAMPLES:] / size_of(y)
    most = int(np.clip(len(y) // (10 * (1 + inputs)), 1, MOST_LAGS))
    nas, nbs = [least.na] if "na" in fixed else range(most + 1), [least.nb] if "nb" in fixed else range(1, most + 1)
    probe = least._replace(na=fixed.get("na", min(3, most)), nb=fixed.get("nb", min(3, most)))
    delays = [least.delay] if "delay" in fixed else _likely_delays(u, y, probe)
    structures = [Structure(*orders, least.offset) for orders in product(nas, nbs, delays)]
    judged = _judged(u, y, [one for one in structures if one.na + inputs * one.nb <= MOST_COEFFICIENTS])
    require(
        bool(judged), "The record is too short, or its input too poor, to choose the orders. Give na, nb and delay."
    )
    limit = ALIKE * min(one.simulation_error for one in judged) if _moves_at_the_end(u) else np.inf
    return min((one for one in judged if one.simulation_error <= limit), key=lambda one: one.schwarz).structure


def _moves_at_the_end(u: np.ndarray) -> bool:
    """Whether simulating it says anything. After a single step, every model just stays where it is."""
    movement = np.diff(u, axis=0) ** 2
    return bool((movement[round((1 - HELD_OUT) * len(u)) :].sum(0) > STILL * movement.sum(0)).any())


def _likely_delays(u: np.ndarray, y: np.ndarray, probe: Structure) -> list[int]:
    """No delay or one, and those at which a small model predicts best."""
    delays = range(min(LONGEST_DELAY, len(y) // 8) + 1)
    judged = _judged(u, y, [probe._replace(delay=delay) for delay in delays])
    best = min(judged, key=lambda one: one.schwarz).structure.delay if judged else 0
    return sorted({0, 1, *range(max(best - 1, 0), best + probe.nb)})


def _judged(u: np.ndarray, y: np.ndarray, structures: list[Structure]) -> list[_Judged]:
    """Those that the first part of the record determines. One factorisation serves all, on the same samples."""
    first, last = min(one.delay for one in structures), max(one.delay + one.nb for one in structures)
    widest = Structure(max(one.na for one in structures), last - first, first, structures[0].offset)
    split, known = round((1 - HELD_OUT) * len(y)), filled(y)
    table = np.column_stack([widest.regressors_of_record(u, y), y])[:split]
    table = table[~np.isnan(table).any(1)]
    triangle, judged = np.asarray(np.linalg.qr(table, mode="r")), []
    for structure in structures:
        columns = widest.columns_of(structure, u.shape[1])
        if len(table) <= 2 * len(columns):
            continue
        coefficients, _, rank, _ = np.linalg.lstsq(triangle[:, columns], triangle[:, -1], rcond=1e-10)
        if rank == len(columns):
            left = np.sum((triangle[:, columns] @ coefficients - triangle[:, -1]) ** 2) / len(table)
            schwarz = len(table) * np.log(max(left, 1e-20)) + len(columns) * np.log(len(table))
            start = max(split - structure.memory, 0)
            with np.errstate(all="ignore"):  # the model may be unstable
                misses = structure.simulated(coefficients, u[start:], known[start:split]) - y[start:]
                error = np.sqrt(np.mean(misses[~np.isnan(y[start:])] ** 2) * len(misses))
            judged.append(_Judged(max(error, 1e-8) if np.isfinite(error) else np.inf, schwarz, structure))
    return judged
