"""The results of some pairs of a block, on the standardised scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxmr.engine.quadrature import Quadrature
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError
from jaxmr.exposure.blocks.block import Block, BlockPairs, Positions
from jaxmr.exposure.blocks.set_aside import SetAsideByPair, informative_codes
from jaxmr.exposure.models import Model
from jaxmr.exposure.people import People
from jaxmr.exposure.solved import Solved
from jaxmr.inference.effects import Effects
from jaxmr.outcome.part import OutcomeEffects

PerPair = Float[np.ndarray, " pair"]
PerPerson = Float[np.ndarray, " person"]


class NoEffectTest(NamedTuple):
    """The test of no effect, where it is not the Anderson-Rubin test of a pair's effects."""

    statistic: PerPair  # chi-squared, with a degree of freedom for each instrument; NaN where that test stands
    by_saddlepoint: Bool[np.ndarray, " pair"]


@dataclass(frozen=True)
class Fitted:
    """`solved` holds NumPy arrays with a row for each pair, which the steps after the solver amend in place."""

    block: Block
    model: Model
    outcomes: Sequence[Any]  # of the block, as the model read them
    pairs: BlockPairs
    rows: Positions  # in the chunk's results
    set_aside: SetAsideByPair
    solved: Solved
    last_problems: Any  # the kernel's input for the last batch, which is all there is of a single pair
    errors: dict[int, DataError] = field(default_factory=dict)  # by row, where more is known than the solver's status
    on_outcome: OutcomeEffects | None = None  # if the outcome's part was fitted apart
    test: NoEffectTest | None = None
    on_exposure: Shaped[np.ndarray, " pair"] | None = None  # objects, if the exposure's part was fitted pair by pair
    gathered: list[Any] = field(default_factory=list)  # see `Instruments`

    def take(self, which: Positions) -> "Fitted":
        names = "pairs", "rows", "solved", "on_outcome", "test", "on_exposure"
        by_pair = {name: getattr(self, name) for name in names}
        return replace(self, **jax.tree.map(itemgetter(which), by_pair))

    def fail(self, i: int, error: DataError) -> None:
        self.solved.status[i] = Status.NOT_CONVERGED
        self.errors[int(self.rows[i])] = error

    def without_likelihood_ratios(self) -> "Fitted":
        nothing = np.full(self.pairs.size, np.nan)
        return replace(self, solved=self.solved._replace(lr=nothing, overid=nothing))

    @property
    def succeeded(self) -> Positions:
        return np.flatnonzero(self.solved.status == Status.OK)

    @property
    def n_instruments(self) -> Int[np.ndarray, " pair"]:
        return self.block.n_instruments[self.pairs.exposure]

    @property
    def outcome_scale(self) -> PerPair:
        return np.array([outcome.scale for outcome in self.block.outcomes])[self.pairs.outcome]

    @property
    def exposure_scale(self) -> PerPair:
        return np.array([exposure.scale for exposure in self.block.exposures])[self.pairs.exposure]

    @property
    def effect_scale(self) -> PerPair:
        """It turns a causal effect into the user's units."""
        return self.outcome_scale / self.exposure_scale

    @property
    def gamma(self) -> int:
        """Its place among the reported values."""
        return self.model.place_of_gamma(self.solved.values.shape[1])

    def effects_used(self, k: int) -> Int[np.ndarray, " 2*k+1"]:
        """Where pi_Y, pi_S and the slope of a pair with `k` instruments lie among the padded effects."""
        width = self.block.shape.width
        return np.r_[:k, width : width + k, 2 * width]

    def by_instruments(self) -> Iterator[tuple["Fitted", Effects]]:
        """The pairs in groups with the same number of instruments, each with its effects. An association has none."""
        if self.model.is_association:
            return
        for k in np.unique(self.n_instruments):
            group = self.take(np.flatnonzero(self.n_instruments == k))
            used = self.effects_used(k)[:-1]
            values = group.solved.effects[:, used].reshape(-1, 2, k)
            cov = group.solved.effects_cov[:, used[:, None], used].reshape(-1, 2, k, 2, k)
            yield group, Effects(values, cov)

    def people(self, i: int) -> People:
        block = self.block
        e, o = self.pairs.at(i)
        return People(
            instruments=block.genotypes[e],
            covariates=block.covariates_on_device,
            outcome=block.outcomes[o].values,  # type: ignore[arg-type]
            exposure=block.exposures[e].values,  # type: ignore[arg-type]
            codes=informative_codes(block, e, self.set_aside.get((e, o))),  # type: ignore[arg-type]
            weight=block.group.weights * block.people(e, o),
            rule=Quadrature(0 if self.solved.slope is None else self.solved.slope[i]),
        )
