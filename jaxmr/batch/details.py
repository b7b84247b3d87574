"""What a `Fit` works out when it is asked."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmr.batch import diagnostics
from jaxmr.batch.fitted import Fitted
from jaxmr.batch.packing import Batch
from jaxmr.batch.per_instrument import instrument_rows, per_instrument_frame
from jaxmr.cohort.codes import UNMEASURED
from jaxmr.engine.quadrature import STEEPEST, Quadrature
from jaxmr.engine.solution import Status
from jaxmr.exposure.anderson_rubin import anderson_rubin_sets
from jaxmr.exposure.diagnostics import quantile_residuals
from jaxmr.exposure.effects import direction
from jaxmr.exposure.information import information
from jaxmr.exposure.logistic.problem import slope_of
from jaxmr.exposure.models import BINOMIAL
from jaxmr.exposure.profile import profile_fit, profile_interval, profile_set
from jaxmr.exposure.units import Units
from jaxmr.results.columns import ONLY_WITH_INSTRUMENTS

Intervals = list[tuple[float, float]]


@dataclass(frozen=True)
class PairDetails:
    """One pair that was fitted, with every parameter and `linear`."""

    fitted: Fitted
    batch: Batch  # of one
    units: Units
    labels: pd.Index  # of the block's people, in the user's table
    row: pd.DataFrame  # the pair as a scan gives it

    @property
    def robust(self) -> bool:
        return self.fitted.block.sampling.robust

    def information(self, method: str) -> Float[np.ndarray, "param param"] | None:
        if self.fitted.asides:
            return None
        block, values = self.fitted.block, np.asarray(self.fitted.solved.values[0])
        matrix = self.units.information(information(method, values, block.model, self._problem, self.fitted.people(0)))
        return block.sampling.mean_weight * matrix[np.ix_(*2 * [block.model.estimated(len(values))])]

    def ar_statistic(self, value: float) -> float:
        return float(self.fitted.effects.statistic(self._direction(value))[0])

    def lr_statistic(self, value: float) -> float:
        return self._deviance(self._direction(value)[0])

    def ar_set(self, level: float) -> Intervals:
        sets = anderson_rubin_sets(self.fitted.effects, level)
        return self._intervals(sets.ends[0], sets.unbounded[0])

    def profile_set(self, level: float) -> Intervals:
        if self.fitted.block.model.is_association:
            low, high = profile_interval(self.lr_statistic, self.row["estimate"][0], self.row["se"][0], level)
            return [(float(low), float(high))]
        estimate = float(self.fitted.solved.values[0, self.fitted.gamma])
        return self._intervals(*profile_set(self._deviance, self.fitted.effects, estimate, level))

    def diagnostics(self) -> dict[str, float]:
        found = diagnostics.diagnose(self.fitted, self.batch)
        dropped = ONLY_WITH_INSTRUMENTS * self.fitted.block.model.is_association
        return {name: float(values[0]) for name, values in found.items() if name not in dropped}

    def per_instrument(self) -> pd.DataFrame:
        return per_instrument_frame(self.row, list(instrument_rows(self.fitted, np.zeros(1, int))))

    def per_person(self, seed: int) -> pd.DataFrame:
        people, (of_outcome, of_exposure) = self.fitted.people(0), diagnostics.residuals(self.fitted, 0)
        side, unmeasured = np.asarray(people.side), np.asarray(people.codes) == UNMEASURED
        exposure = self.fitted.block.exposures[0]
        columns = {
            "exposure": np.where(
                exposure.codes == UNMEASURED, np.nan, exposure.centre + exposure.scale * exposure.values
            ),
            "censoring": exposure.codes,
            "influence": self._scale * diagnostics.influences(self.fitted, 0),
            "outcome_residual": of_outcome,
            "exposure_residual": np.where(unmeasured, np.nan, quantile_residuals(of_exposure, side, seed)),
            "limit_residual": np.where(side != 0, of_exposure, np.nan),
        }
        return pd.DataFrame(columns, index=self.labels)[self.fitted.block.known(0, 0)]

    @property
    def _scale(self) -> float:
        return float(np.divide(*self.fitted.scales)[0])

    @property
    def _problem(self) -> Any:
        return self.fitted.block.model.family.first_pair(self.batch.problems)

    def _direction(self, value: float) -> Float[np.ndarray, "1 2"]:
        if np.isinf(value):
            return np.array([[0.0, 1.0]])
        return direction(np.array([value / self._scale])) / np.hypot(1, value / self._scale)

    def _deviance(self, b: Float[np.ndarray, " 2"]) -> float:
        """NaN if the fit there fails."""
        solved, model, problem = self.fitted.solved, self.fitted.block.model, self._problem
        if model.is_association and not b[0]:
            return np.inf
        while True:
            with jax.enable_x64():
                found = jax.device_get(profile_fit(b, solved.linear[-1].point[0], problem, model))
                slope = float(slope_of(found.params)) if model.family == BINOMIAL else 0
            if found.status != Status.OK or slope > STEEPEST:
                return np.nan
            if not slope or slope <= problem.rule.slope:
                return max(0.0, 2 * float(solved.loglik[0] - found.loglik))
            problem = replace(problem, rule=Quadrature(slope))

    def _intervals(self, ends: Float[np.ndarray, " end"], unbounded: bool) -> Intervals:
        ends = self._scale * ends[~np.isnan(ends)]
        return [
            (low, high) for low, high in (np.r_[-np.inf, ends, np.inf] if unbounded else ends).reshape(-1, 2).tolist()
        ]
