"""Arithmetic floors: the time that an analysis's unavoidable operations would take at this core's best rates.

Each counts multiplications and additions at the speed of a large matrix product, and an exponential with a logarithm
for each row of a likelihood that needs them. Reading, checking and moving data count for nothing.
"""

import timeit
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmr import haplotype, measurement
from jaxmr.engine.box import point_count


class Arithmetic(NamedTuple):
    operations: float
    rows: float  # each with an exponential and a logarithm

    def plus(self, other: "Arithmetic") -> "Arithmetic":
        return Arithmetic(self.operations + other.operations, self.rows + other.rows)

    @property
    def seconds(self) -> float:
        return self.operations / operations_a_second() + self.rows * seconds_a_row()


def _fastest(function: Callable[[], object]) -> float:
    return min(timeit.repeat(function, number=1, repeat=50))


@cache
def operations_a_second() -> float:
    square = np.ones((600, 600))
    return 2 * 600**3 / _fastest(lambda: square @ square)


@cache
def seconds_a_row() -> float:
    values = np.linspace(0.1, 3, 20_000)
    return _fastest(lambda: np.log(np.exp(values))) / values.size


def newton(passes: pd.Series, rows: pd.Series, columns: int) -> Arithmetic:
    """Each pass gives a value, a gradient and half a Hessian over a pair's rows, and factorises that."""
    visited = float(passes @ rows)
    return Arithmetic(visited * columns * (columns + 5) + passes.sum() * columns**3 / 3, visited)


def scan(results: pd.DataFrame, covariates: int, instruments: int = 1, rows: str = "n_below") -> Arithmetic:
    """The products of each exposure's own columns with the shared ones, and one Newton fit for each pair."""
    shared = covariates + 1 + results["outcome"].nunique()
    people = results.groupby("exposure")[["n", "n_exact"]].max().sum()
    grams = Arithmetic(2 * shared * (instruments * people["n"] + (instruments + 1) * people["n_exact"]), 0)
    return grams.plus(newton(results["iterations"] + 1, results[rows], instruments + covariates + 3))


def influences(results: pd.DataFrame, covariates: int) -> Arithmetic:
    """A residual and a score for each person in each part of the likelihood."""
    assayed = results["n"] - results["n_unmeasured"]
    return Arithmetic(4 * (covariates + 4) * float(results["n"].sum() + assayed.sum()), 0)


def regressions(results: pd.DataFrame, covariates: int) -> Arithmetic:
    """A product at no effect, and then one pass over everyone that moves the predictor and adjusts the instrument."""
    people = float(results["n"].sum())
    return Arithmetic(10 * (covariates + 1) * people, people)


def kinship(results: pd.DataFrame, covariates: int, related: int, entries: int) -> Arithmetic:
    """Each instrument times the inverse covariance, and the result times the covariates."""
    return Arithmetic(len(results) * 2 * (entries + related * (covariates + 2)), 0)


def haplotypes(fit: haplotype.Fit) -> Arithmetic:
    """One Newton fit, with a row for each pair of haplotypes that a person may have."""
    columns = len(fit.params) + len(fit.frequencies) - 1
    return newton(pd.Series([fit.iterations + 1]), pd.Series([len(fit.posterior())]), columns)


def linkage(results: pd.DataFrame, families: int, members: int, parameters: int) -> Arithmetic:
    """At each position, a row for each member at each point of a lattice: the coarse one, and at last the fine one."""
    passes = pd.Series([results["iterations"].sum(), len(results)])
    points = pd.Series([point_count(members), point_count(members, fine=True)])
    return newton(passes, families * members * points, parameters)


def local_lines(fit: measurement.Fit, smooth: pd.Series) -> Arithmetic:
    """The naive fit and the corrected one. Each pass has a row for each person in each distinct value's window."""
    scaled = ((smooth - smooth.min()) / np.ptp(smooth)).to_numpy()
    rows = np.count_nonzero(np.abs(np.unique(scaled)[:, None] - scaled) < fit.bandwidth)
    passes = pd.Series([fit.naive.iterations + 1, fit.iterations + 1])
    return newton(passes, pd.Series([rows, rows]), columns=len(fit.params) + 2)
