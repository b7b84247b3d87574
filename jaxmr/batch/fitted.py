"""The kernel's results for some pairs of a block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmr.batch.aside import Asides
from jaxmr.batch.block import Block, Index
from jaxmr.engine.quadrature import Quadrature
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError
from jaxmr.exposure.effects import Effects
from jaxmr.exposure.people import People
from jaxmr.exposure.solved import Solved


@dataclass(frozen=True)
class Fitted:
    """The results, as NumPy arrays, for exposure `e[i]` of a block with its outcome `o[i]`."""

    block: Block
    asides: Asides
    e: Index
    o: Index
    solved: Solved
    errors: dict[tuple[int, int], DataError]  # why some pairs failed, where more is known than the solver's status

    @classmethod
    def join(cls, parts: Sequence["Fitted"]) -> "Fitted":
        e, o, solved = jax.tree.map(lambda *a: np.concatenate(a), *((p.e, p.o, p.solved) for p in parts))
        errors = {pair: error for part in parts for pair, error in part.errors.items()}
        return replace(parts[0], e=e, o=o, solved=solved, errors=errors)

    def take(self, which: Index) -> "Fitted":
        return replace(self, e=self.e[which], o=self.o[which], solved=jax.tree.map(lambda a: a[which], self.solved))

    @property
    def succeeded(self) -> Index:
        return np.flatnonzero(self.solved.status == Status.OK)

    @property
    def scales(self) -> tuple[Float[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
        """Of the outcomes and of the exposures. Their ratio turns an effect into the user's units."""
        y, s = (np.array([c.scale for c in columns]) for columns in (self.block.outcomes.columns, self.block.exposures))
        return y[self.o], s[self.e]

    @property
    def gamma(self) -> int:
        """Its place among the reported values."""
        return max(0, self.solved.values.shape[1] + self.block.model.gamma)

    def by_instruments(self) -> Iterator[tuple[Index, "Fitted"]]:
        """The pairs in groups with the same number of instruments, each without its inert columns.

        An association has no instruments, and so no groups.
        """
        counts = self.block.n_instruments[self.e]
        for k in [] if self.block.model.is_association else np.unique(counts):
            which, used = np.flatnonzero(counts == k), effects_used(k, self.block.width)
            group = self.take(which)
            effects, cov = group.solved.effects[:, used], group.solved.effects_cov[:, used[:, None], used]
            yield which, replace(group, solved=group.solved._replace(effects=effects, effects_cov=cov))

    @property
    def effects(self) -> Effects:
        return Effects.unpack(np.asarray(self.solved.effects), np.asarray(self.solved.effects_cov))

    def people(self, i: int) -> People:
        block, e, o = self.block, self.e[i], self.o[i]
        exposure, codes = block.exposures[e], block.codes(e, self.asides.get((e, o)))
        rule = Quadrature(0 if self.solved.slope is None else self.solved.slope[i])
        columns = block.genotypes[e], block.covariates_on_device, block.outcomes.values[o], exposure.values, codes
        return People(*columns, block.weights * block.known(e, o), rule)  # type: ignore[arg-type]


def effects_used(k: int, width: int) -> Int[np.ndarray, " 2*k+1"]:
    """Where the effects of `k` instruments, and the slope, lie among those of `width` columns."""
    return np.r_[:k, width : width + k, 2 * width]
