"""The two-part model: the outcome given (G, Z) over everyone, and the exposure given its residual among the assayed.

The exposure's part is the censored regression S = a'(G, Z) + b r + e, where r is the outcome's residual. With c the
least-squares coefficients of G for r, the instruments' effects on the exposure are pi_S = a_G + b c. The outcome's part
gives pi_Y.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from jaxmr.cohort.cohort import Cohort
from jaxmr.exposure.blocks.block import Positions
from jaxmr.mr.fitted import Fitted
from jaxmr.mr.models.base import Influences, PairModel, Work
from jaxmr.outcome.part import Instruments, LeastSquares, OutcomeEffects, OutcomePart


@dataclass(frozen=True)
class TwoPart(PairModel):
    """For a normal outcome, where the exposure's kernel also maximises both parts under pi_Y = gamma pi_S."""

    kind: type[OutcomePart]

    def read_outcome(self, cohort: Cohort, name: str) -> OutcomePart:
        return self.kind(cohort, name)

    def solve(self, work: Work) -> Fitted:
        fitted = super().solve(work)
        solved = fitted.solved
        c = slice(fitted.block.shape.width)
        succeeded = fitted.succeeded
        for outcome in np.unique(fitted.pairs.outcome[succeeded]):
            which = succeeded[fitted.pairs.outcome[succeeded] == outcome]
            least_squares = LeastSquares(solved.effects[which, c], solved.effects_cov[which, c, c])
            part = cast(OutcomePart, fitted.outcomes[outcome])
            _join(fitted, which, least_squares, part.effects(_instruments(fitted, which), least_squares))
        return fitted

    def influences(self, fitted: Fitted, i: int) -> Influences:
        influences = super().influences(fitted, i)
        on_least_squares, on_others = np.split(cast(np.ndarray, influences.on_effects), [fitted.block.shape.width])
        part = cast(OutcomePart, fitted.outcomes[fitted.pairs.outcome[i]])
        on_outcome = part.influence(_instruments(fitted, np.array([i])), on_least_squares)
        return influences._replace(on_effects=np.vstack([on_outcome, on_others]))


def _instruments(fitted: Fitted, which: Positions) -> Instruments:
    return Instruments(fitted.block.genotypes, fitted.block.n_instruments, fitted.pairs.exposure[which])


def _join(fitted: Fitted, which: Positions, least_squares: LeastSquares, on_outcome: OutcomeEffects) -> None:
    """Put pi_Y in the place of c among the pairs' effects.

    The exposure's score is uncorrelated with any function of (Y, G, Z). So pi_S varies with pi_Y only through c:
    Cov(pi_Y, pi_S) = Cov(pi_Y, c) Var(c)^-1 Cov(c, pi_S), which is b Cov(pi_Y, c).
    """
    solved = fitted.solved
    c = slice(fitted.block.shape.width)
    others = slice(c.stop, None)
    slopes_on_c = np.linalg.solve(least_squares.cov, solved.effects_cov[which, c, others])
    across = on_outcome.cov_with_least_squares @ slopes_on_c
    solved.effects[which, c] = on_outcome.values
    solved.effects_cov[which, c, c] = on_outcome.cov
    solved.effects_cov[which, c, others] = across
    solved.effects_cov[which, others, c] = across.mT
