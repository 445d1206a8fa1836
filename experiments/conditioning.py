"""Osborne and Prvan's tables: the error of single precision in Paige's form and in Paige and Saunders'."""

from pathlib import Path
from typing import Annotated, Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Array
from pydantic import Field
from rich.progress import track
from statsmodels.datasets import sunspots

import gcvax
from experiments.common import STYLE

METHODS = {"square_root": "Paige", "information": "Paige and Saunders"}


def errors(y: np.ndarray, cases: pd.DataFrame) -> pd.DataFrame:
    """The largest difference between the smoothed states in float32 and in float64, for cases of one order."""
    order = int(cases["order"].iloc[0])
    processes = [gcvax.Process.polynomial(order, continuity=2 * (order - rank)) for rank in cases["rank"].tolist()]
    A, Q = map(np.stack, zip(*(process.discretise(0.0, 1 / (len(y) - 1)) for process in processes), strict=True))

    def states(method: str, dtype: type) -> np.ndarray:
        def one(A: Array, Q: Array, gamma: Array) -> Array:
            model = gcvax.Model(A, np.eye(order, dtype=dtype)[0], Q, diffuse=True)
            return gcvax.smooth(model, y.astype(dtype), gamma, method=method).mean

        return np.asarray(
            jax.lax.map(lambda case: one(*case), [x.astype(dtype) for x in (A, Q, 1 / cases["lam"].to_numpy())])
        )

    reference = states("square_root", np.float64)
    return cases.assign(**{f"{m}_ours": abs(states(m, np.float32) - reference).max((1, 2)) for m in METHODS})


def run(
    key: Array,
    *,
    precision: Literal["float64"] = "float64",  # of the reference
    orders: Annotated[list[Annotated[int, Field(ge=2, le=4)]], Field(min_length=1)],
    data_file: str | None = None,
) -> dict:
    plt.style.use(STYLE)
    series = {2: sunspots.load_pandas().data.query("1749 <= YEAR <= 1924")["SUNACTIVITY"].to_numpy()}
    if data_file:
        series[1] = pd.read_csv(data_file, comment="#").iloc[:, -1].to_numpy(float)
    published = pd.read_csv(Path(__file__).with_name("published_errors.csv"), comment="#")
    groups = published[published["table"].isin(series) & published["order"].isin(orders)].groupby(["table", "order"])
    results = pd.concat([errors(series[table], cases) for (table, _), cases in track(groups, "orders")])

    summary, figures = {}, {}
    for table, rows in results.groupby("table"):
        figures[f"conditioning_table_{table}"], axes = plt.subplots(figsize=(11, 4))
        for colour, (method, name) in enumerate(METHODS.items()):
            axes.semilogy(rows[f"{method}_ours"].to_numpy(), "o", color=f"C{colour}", label=f"{name}: float32")
            axes.semilogy(rows[method].to_numpy(), "x", color=f"C{colour}", label=f"{name}: published")
        starts = np.arange(0, len(rows), 4)
        axes.set_xticks(starts + 1.5, [f"p = {row.order}\nrank V = {row.rank}" for row in rows[::4].itertuples()])
        axes.set_xticks(starts - 0.5, minor=True)
        axes.grid(axis="x", visible=False)
        axes.grid(axis="x", which="minor")
        axes.set(ylabel="error", xlabel=f"within each group, λ = {', '.join(f'{lam:g}' for lam in rows['lam'][:4])}")
        axes.figure.legend(loc="outside upper center", ncols=4)
        summary[f"table_{table}"] = {
            "median_ratio": np.median(rows["information_ours"] / rows["square_root_ours"]),
            "published_median_ratio": np.median(rows["information"] / rows["square_root"]),
            "rows": rows.rename(columns={m: f"{m}_published" for m in METHODS})
            .drop(columns="table")
            .to_dict("records"),
        }
    return summary | figures
