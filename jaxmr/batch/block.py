"""A block of exposures and outcomes, reduced to what the likelihood needs of each pair."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmr.batch.grams import Shared, pair_grams
from jaxmr.cohort.codes import ABOVE, BELOW, EXACT, UNMEASURED
from jaxmr.cohort.columns import Exposure, Instrument, Outcome
from jaxmr.cohort.covariates import Design
from jaxmr.cohort.sampling import Sampling
from jaxmr.exposure.comparison import DROP
from jaxmr.exposure.models import BINOMIAL, GAUSSIAN, Model

if TYPE_CHECKING:
    from jaxmr.batch.aside import Aside

Index = Int[np.ndarray, " pair"]


class Outcomes(NamedTuple):
    columns: Sequence[Outcome]
    values: Float[np.ndarray, "outcome person"]
    known: Bool[np.ndarray, "outcome person"]


class Slab:
    """What blocks share: the covariates, the sampling design, and some outcomes of one family."""

    def __init__(self, design: Design, sampling: Sampling, columns: Sequence[Outcome]) -> None:
        self.design, self.sampling = design, sampling
        values, known = np.array([c.values for c in columns]), np.array([c.known for c in columns])
        views = [replace(c, values=values[i], known=known[i]) for i, c in enumerate(columns)]
        self.outcomes, self.n_known = Outcomes(views, values, known), np.count_nonzero(known, axis=1)
        self.weights = np.ones(known.shape[1]) if sampling.weights is None else sampling.weights
        self.roots = None if sampling.weights is None else np.sqrt(sampling.weights)
        by_person = np.empty((known.shape[1], len(design.basis) + len(values)))
        for start in range(0, len(by_person), 2048):  # a piece at a time stays in cache
            rows = slice(start, start + 2048)
            by_person[rows] = np.vstack([design.basis[:, rows], values[:, rows]]).T
        if self.roots is not None:
            by_person *= self.roots[:, None]
        self.shared = Shared(by_person, known)

    def __reduce__(self) -> tuple[type, tuple[Design, Sampling, Sequence[Outcome]]]:
        """Only the columns travel to a worker."""
        return Slab, (self.design, self.sampling, self.outcomes.columns)


class Block:
    """Every exposure with every outcome, of one family. Columns are in the order (G, Z, Y, S).

    G has `width` columns. Those beyond an exposure's own instruments are inert: they are zero for every
    person, and a positive diagonal in the Gram matrices holds their coefficients at zero.
    """

    _only_exact = False

    def __init__(
        self, slab: Slab, exposures: Sequence[Exposure], instruments: Sequence[Sequence[Instrument]], width: int
    ) -> None:
        self.slab, self.exposures, self.instruments, self.width = slab, exposures, instruments, width
        self.design, self.sampling, self.outcomes, self.weights = (
            slab.design,
            slab.sampling,
            slab.outcomes,
            slab.weights,
        )
        family = GAUSSIAN if slab.outcomes.columns[0].case is None else BINOMIAL
        self.model, n = Model(family, width, slab.design.outcome_only), len(slab.weights)
        self.n_instruments = np.array([len(columns) for columns in instruments])
        self.covariates = slice(width, width + len(slab.design.basis))
        self.genotypes = np.empty((len(exposures), width, n))
        for e, columns in enumerate(instruments):
            for j in range(width):
                self.genotypes[e, j] = columns[j].values if j < len(columns) else 0

        codes = np.array([exposure.codes for exposure in exposures])
        exact = codes == EXACT
        self.censored = [row.nonzero()[0] for row in (codes == BELOW) | (codes == ABOVE)]
        # For each of them, +1 below the limit and -1 above
        self.sides = [2.0 * (row[people] == BELOW) - 1 for row, people in zip(codes, self.censored, strict=True)]
        weighted = self.genotypes if slab.roots is None else self.genotypes * slab.roots
        self.gram_all = pair_grams(slab.shared, weighted, None)
        self.gram_exact = self._exact_grams(exact)
        # The weights of each pair's people, and of those with an exact value
        self.totals = np.stack([gram[..., width, width] for gram in (self.gram_all, self.gram_exact)], axis=-1)
        # Were no outcome missing: the number of exact values, and their weight
        self.exact_values = np.array([np.count_nonzero(row) for row in exact])
        self.most_exact = self.exact_values if slab.roots is None else np.array([row @ self.weights for row in exact])
        self.counts = self._counts(exact)
        for e, columns in enumerate(instruments):
            for j in range(len(columns), width):
                self.gram_all[e, :, j, j] = self.gram_exact[e, :, j, j] = n

    def filled_in(self, method: str) -> "Block":
        """The block of a simple comparison method, whose people all have an exact or a filled-in value."""
        exposures = []
        for exposure in self.exposures:
            kept = exposure.codes == EXACT if method == "complete_case" else exposure.codes != UNMEASURED
            values = exposure.values - DROP.get(method, 0) / exposure.scale * (exposure.codes == BELOW)
            exposures.append(replace(exposure, values=values, codes=np.where(kept, EXACT, UNMEASURED).astype(np.int8)))
        block = Block(self.slab, exposures, self.instruments, self.width)
        block.sampling = self.sampling
        block.gram_all, block.totals[..., 0] = block.gram_exact[..., :-1, :-1], block.totals[..., 1]
        block.counts = self.counts * ([0, 1, 0, 0, 0] if method == "complete_case" else [0, 1, 1, 1, 0])
        block.counts[..., 0], block._only_exact = block.counts.sum(axis=-1), True
        return block

    def known(self, e: int, o: Index | int) -> Bool[np.ndarray, "*pair person"]:
        """The people of a pair."""
        known = self.outcomes.known[o]
        return known & (self.exposures[e].codes == EXACT) if self._only_exact else known

    def rows(self, e: int, o: Index, people: Int[np.ndarray, " row"]) -> Float[np.ndarray, "pair column row"]:
        """Some people's d = (G, Z, Y, S), for one exposure with several outcomes."""
        d = np.empty((len(o), self.covariates.stop + 2, len(people)))
        d[:, : self.width] = self.genotypes[e].take(people, -1)
        d[:, self.covariates] = self.design.basis.take(people, -1)
        d[:, -2] = self.outcomes.values[o[:, None], people]
        d[:, -1] = self.exposures[e].values[people]
        return d

    def codes(self, e: int, aside: "Aside | None") -> Int[np.ndarray, " person"]:
        """An exposure's codes, with the censored values that say nothing counted as unmeasured."""
        codes = self.exposures[e].codes
        if aside:
            codes = codes.copy()
            codes[self.censored[e][aside.dropped]] = UNMEASURED
        return codes

    @cached_property
    def covariates_on_device(self) -> Float[Array, "covariate person"]:
        with jax.enable_x64():
            return jax.device_put(self.design.basis)

    def _exact_grams(self, exact: Bool[np.ndarray, "exposure person"]) -> Float[np.ndarray, "exposure outcome c c"]:
        rows = np.flatnonzero(exact.any(axis=0))
        exact, own = exact.take(rows, -1), np.empty((len(exact), self.width + 1, len(rows)))
        for e, exposure in enumerate(self.exposures):
            self.genotypes[e].take(rows, -1, own[e, :-1], "clip")
            exposure.values.take(rows, -1, own[e, -1], "clip")
            own[e][:, (~exact[e]).nonzero()[0]] = 0
        if self.slab.roots is not None:
            own *= self.slab.roots[rows]
        return pair_grams(self.slab.shared.take(rows), own, exact)

    def _counts(self, exact: Bool[np.ndarray, "exposure person"]) -> Int[np.ndarray, "exposure outcome 5"]:
        """In the order of `results.COUNTS`."""
        known = self.outcomes.known
        counts = np.empty((len(self.exposures), len(known), 5), np.int64)
        counts[..., 0], counts[..., 1] = self.slab.n_known, np.rint(self.totals[..., 1])
        for e, people in enumerate(self.censored):
            if self.slab.roots is not None:
                counts[e, :, 1] = np.count_nonzero(known.compress(exact[e], -1), axis=1)
            counts[e, :, 2:4] = known.take(people, -1) @ (0.5 + np.multiply.outer(self.sides[e], [0.5, -0.5]))
        counts[..., 4] = counts[..., 0] - counts[..., 1:4].sum(axis=-1)
        return counts
