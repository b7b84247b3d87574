"""What a `Fit` works out when it is asked."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmr.batch import diagnostics
from jaxmr.batch.fitted import Fitted
from jaxmr.batch.per_instrument import instrument_rows, per_instrument_frame
from jaxmr.cohort.codes import UNMEASURED
from jaxmr.engine.solution import Status
from jaxmr.exposure.anderson_rubin import anderson_rubin_sets
from jaxmr.exposure.diagnostics import quantile_residuals
from jaxmr.exposure.effects import direction
from jaxmr.exposure.information import Information
from jaxmr.exposure.problem import Problem
from jaxmr.exposure.profile import profile_loglik, profile_set
from jaxmr.exposure.units import Units

Intervals = list[tuple[float, float]]


@dataclass(frozen=True)
class PairDetails:
    """One pair that was fitted, with every parameter and `linear`."""

    fitted: Fitted
    problems: Problem  # a batch of one
    units: Units
    labels: pd.Index  # of the block's people, in the user's table
    row: pd.DataFrame  # the pair as a scan gives it

    @property
    def robust(self) -> bool:
        return self.fitted.block.sampling.robust

    def information(self, method: str) -> Float[np.ndarray, "param param"] | None:
        if self.fitted.asides:
            return None
        information = Information(np.asarray(self.fitted.solved.values[0]), self._problem.data, self.units)
        return self.fitted.block.sampling.mean_weight * information(method)

    def ar_statistic(self, value: float) -> float:
        return float(self.fitted.effects.statistic(self._direction(value))[0])

    def lr_statistic(self, value: float) -> float:
        return self._deviance(self._direction(value)[0])

    def ar_set(self, level: float) -> Intervals:
        sets = anderson_rubin_sets(self.fitted.effects, level)
        return self._intervals(sets.ends[0], sets.unbounded[0])

    def profile_set(self, level: float) -> Intervals:
        estimate = float(self.fitted.solved.values[0, self.fitted.gamma])
        return self._intervals(*profile_set(self._deviance, self.fitted.effects, estimate, level))

    def diagnostics(self) -> dict[str, float]:
        return {name: float(values[0]) for name, values in diagnostics.diagnose(self.fitted, self.problems).items()}

    def per_instrument(self) -> pd.DataFrame:
        return per_instrument_frame(self.row, list(instrument_rows(self.fitted, np.zeros(1, int))))

    def per_person(self, seed: int) -> pd.DataFrame:
        people, (of_outcome, of_exposure) = self.fitted.people(0), diagnostics.residuals(self.fitted, 0)
        side, unmeasured = np.asarray(people.side), np.asarray(people.codes) == UNMEASURED
        columns = {
            "censoring": self.fitted.block.exposures[0].codes,
            "influence": self._scale * diagnostics.influences(self.fitted, 0),
            "outcome_residual": of_outcome,
            "exposure_residual": np.where(unmeasured, np.nan, quantile_residuals(of_exposure, side, seed)),
            "limit_residual": np.where(side != 0, of_exposure, np.nan),
        }
        return pd.DataFrame(columns, index=self.labels)[self.fitted.block.outcomes.known[0]]

    @property
    def _scale(self) -> float:
        return float(np.divide(*self.fitted.scales)[0])

    @property
    def _problem(self) -> Problem:
        return jax.tree.map(lambda part: part[0] if part.ndim else part, self.problems)

    def _direction(self, value: float) -> Float[np.ndarray, "1 2"]:
        if np.isinf(value):
            return np.array([[0.0, 1.0]])
        return direction(np.array([value / self._scale])) / np.hypot(1, value / self._scale)

    def _deviance(self, b: Float[np.ndarray, " 2"]) -> float:
        solved = self.fitted.solved
        assert solved.linear
        with jax.enable_x64():
            found = profile_loglik(b, solved.linear[1].point[0], self._problem, self.fitted.block.width)
        loglik, status = jax.device_get(found)
        return max(0.0, 2 * float(solved.loglik[0] - loglik)) if status == Status.OK else np.nan

    def _intervals(self, ends: Float[np.ndarray, " end"], unbounded: bool) -> Intervals:
        ends = self._scale * ends[~np.isnan(ends)]
        return [
            (low, high) for low, high in (np.r_[-np.inf, ends, np.inf] if unbounded else ends).reshape(-1, 2).tolist()
        ]
