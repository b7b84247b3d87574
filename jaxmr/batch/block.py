"""A block of exposures and outcomes, reduced to what the likelihood needs of each pair."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmr.batch.grams import pair_grams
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

    @classmethod
    def stack(cls, columns: Sequence[Outcome]) -> "Outcomes":
        return cls(columns, np.array([c.values for c in columns]), np.array([c.known for c in columns]))


class Block:
    """Every exposure with every outcome, of one family. Columns are in the order (G, Z, Y, S).

    G has `width` columns. Those beyond an exposure's own instruments are inert: they are zero for every
    person, and a positive diagonal in the Gram matrices holds their coefficients at zero.
    """

    _only_exact = False

    def __init__(
        self,
        design: Design,
        sampling: Sampling,
        exposures: Sequence[Exposure],
        instruments: Sequence[Sequence[Instrument]],
        outcomes: Outcomes,
        width: int,
    ) -> None:
        self.design, self.exposures, self.instruments = design, exposures, instruments
        self.outcomes, self.width, self.sampling = outcomes, width, sampling
        self.model = Model(GAUSSIAN if outcomes.columns[0].case is None else BINOMIAL, width, design.outcome_only)
        self.n_instruments = np.array([len(columns) for columns in instruments])
        self.weights = np.ones(design.basis.shape[1]) if sampling.weights is None else sampling.weights
        self.covariates = slice(width, width + len(design.basis))
        self.genotypes = np.zeros((len(exposures), width, design.basis.shape[1]))
        for e, columns in enumerate(instruments):
            for j, column in enumerate(columns):
                self.genotypes[e, j] = column.values

        codes = np.array([exposure.codes for exposure in exposures])
        self.censored = [np.flatnonzero((row == BELOW) | (row == ABOVE)) for row in codes]
        self.gram_all = self._grams(np.ones((1, codes.shape[1])), self.genotypes, slice(None))
        self.gram_exact = self._exact_grams(codes == EXACT)
        # The weights of each pair's people, and of those with an exact value
        self.totals = np.stack([gram[..., width, width] for gram in (self.gram_all, self.gram_exact)], axis=-1)
        self.most_exact = np.einsum("ep,p->e", codes == EXACT, self.weights)  # with no outcome missing
        self.counts = self._counts(codes == EXACT)
        for e, columns in enumerate(instruments):
            for j in range(len(columns), width):
                self.gram_all[e, :, j, j] = self.gram_exact[e, :, j, j] = codes.shape[1]

    def filled_in(self, method: str) -> "Block":
        """The block of a simple comparison method, whose people all have an exact or a filled-in value."""
        exposures = []
        for exposure in self.exposures:
            kept = exposure.codes == EXACT if method == "complete_case" else exposure.codes != UNMEASURED
            values = exposure.values - DROP.get(method, 0) / exposure.scale * (exposure.codes == BELOW)
            exposures.append(replace(exposure, values=values, codes=np.where(kept, EXACT, UNMEASURED).astype(np.int8)))
        block = Block(self.design, self.sampling, exposures, self.instruments, self.outcomes, self.width)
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

    def sides(self, e: int) -> Float[np.ndarray, " row"]:
        """For each of an exposure's censored people, +1 below the limit and -1 above."""
        return np.where(self.exposures[e].codes[self.censored[e]] == BELOW, 1.0, -1.0)

    @cached_property
    def covariates_on_device(self) -> Float[Array, "covariate person"]:
        with jax.enable_x64():
            return jax.device_put(self.design.basis)

    def _grams(
        self,
        mask: Float[np.ndarray, "#exposure row"],
        own: Float[np.ndarray, "exposure own row"],
        people: Int[np.ndarray, " row"] | slice,
    ) -> Float[np.ndarray, "exposure outcome column column"]:
        shared = self.design.basis, self.outcomes.values, self.outcomes.known
        z, y, known = shared if isinstance(people, slice) else (a.take(people, -1) for a in shared)
        if self.sampling.weights is not None:
            own, z, y = (a * np.sqrt(self.weights[people]) for a in (own, z, y))
        return pair_grams(mask, own, z, y, known)

    def _exact_grams(self, exact: Bool[np.ndarray, "exposure person"]) -> Float[np.ndarray, "exposure outcome c c"]:
        rows = np.flatnonzero(exact.any(axis=0))
        mask = exact.take(rows, -1)
        own = np.empty((len(mask), self.width + 1, len(rows)))
        own[:, 0] = np.where(mask, [exposure.values[rows] for exposure in self.exposures], 0.0)
        np.multiply(self.genotypes.take(rows, -1), mask[:, None], out=own[:, 1:])
        return np.roll(self._grams(mask.astype(float), own, rows), (-1, -1), axis=(2, 3))  # S goes last

    def _counts(self, exact: Bool[np.ndarray, "exposure person"]) -> Int[np.ndarray, "exposure outcome 5"]:
        """In the order of `results.COUNTS`."""
        known = self.outcomes.known
        counts = np.empty((len(self.exposures), len(known), 5), np.int64)
        counts[..., 0] = np.count_nonzero(known, axis=1)
        counts[..., 1] = np.rint(self.totals[..., 1] if self.sampling.weights is None else 1.0 * exact @ known.T)
        for e, people in enumerate(self.censored):
            counts[e, :, 2:4] = known.take(people, -1) @ (1.0 * (self.sides(e)[:, None] == [1, -1]))
        counts[..., 4] = counts[..., 0] - counts[..., 1:4].sum(axis=-1)
        return counts
