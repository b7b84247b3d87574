"""Gram matrices for every exposure of a block with every outcome, from a few large matrix products.

A sum over most of the people is the sum over all, less that over the rest.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

_CHUNK = 2**18  # doubles in a temporary, which then stays in cache

Rows = Int[np.ndarray, " row"]


class Shared:
    """The columns that a block's exposures share: the covariates, and then the outcomes, zero where not known."""

    def __init__(self, values: Float[np.ndarray, "person column"], known: Bool[np.ndarray, "outcome person"]) -> None:
        self.values, self.known, self.covariates = values, known, values.shape[1] - len(known)
        self._taken: tuple[Rows, Shared] | None = None

    def take(self, people: Rows) -> "Shared":
        """The last is kept with its sums, since one block after another has the same people assayed."""
        if (taken := self._taken) is None or not np.array_equal(taken[0], people):
            taken = self._taken = people, Shared(self.values.take(people, 0), self.known.take(people, 1))
        return taken[1]

    @cached_property
    def sides(self) -> list[tuple[Rows, bool]]:
        return [_smaller_side(known) for known in self.known]

    @cached_property
    def total(self) -> Float[np.ndarray, "covariate+1 column"]:
        return self._sums(self.values)

    @cached_property
    def by_outcome(self) -> Float[np.ndarray, "outcome covariate covariate"]:
        """Z'Z over the people who have each outcome."""
        c, found = self.covariates, []
        for rows, are_lacking in self.sides:
            z = self.values[rows, :c]
            found.append(self.total[:c, :c] - z.T @ z if are_lacking else z.T @ z)
        return np.array(found)

    def over(self, people: Bool[np.ndarray, " person"]) -> Float[np.ndarray, "covariate+1 column"]:
        rows, are_lacking = _smaller_side(people)
        sums = self._sums(self.values.take(rows, 0))
        return self.total - sums if are_lacking else sums

    def _sums(self, x: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "covariate+1 column"]:
        """Of each covariate times each column; and last, of each column's squares."""
        if x.shape[1] > 2 * self.covariates:
            return np.vstack([x[:, : self.covariates].T @ x, np.einsum("rc,rc->c", x, x)])
        gram = x.T @ x  # with few outcomes, the whole is quicker than its parts
        gram[self.covariates] = gram.diagonal().copy()
        return gram[: self.covariates + 1]


def _smaller_side(people: Bool[np.ndarray, " person"]) -> tuple[Rows, bool]:
    """These people or the others, whichever are fewer; and whether it is the others."""
    are_lacking = 2 * np.count_nonzero(people) > len(people)
    return (~people if are_lacking else people).nonzero()[0], bool(are_lacking)


def pair_grams(
    shared: Shared, own: Float[np.ndarray, "exposure own person"], exact: Bool[np.ndarray, "exposure person"] | None
) -> Float[np.ndarray, "exposure outcome column column"]:
    """The Gram matrices of (own, Z, Y), over the people who have the outcome.

    With `exact`, they are over those people alone; `own` is zero for the others, and its last column, S, follows Y.
    """
    (n_exposures, n_own, _), c, n_outcomes = own.shape, shared.covariates, len(shared.known)
    width, size = n_own - (exact is not None), n_own + c + 1
    at, z, y = np.r_[:width, width + c + 1 : size], slice(width, width + c), width + c
    grams = np.empty((n_exposures, n_outcomes, size, size))

    sums = shared.total[None] if exact is None else np.array([shared.over(people) for people in exact])
    across, within = _times(own, shared.values), own @ own.swapaxes(1, 2)
    own_z, own_own = (np.empty((n_exposures, n_outcomes, n_own, k)) for k in (c, n_own))
    for o, (rows, are_lacking) in enumerate(shared.sides):
        part, covariates = own.take(rows, -1), shared.values[rows, :c]
        found = [(own_z[:, o], across[..., :c], _times(part, covariates))]
        found.append((own_own[:, o], within, part @ part.swapaxes(1, 2)))
        if exact is not None:
            found.append((grams[:, o, z, z], sums[:, :c, :c], _masked_grams(exact.take(rows, -1), covariates)))
        for target, total, over_rows in found:
            target[:] = total - over_rows if are_lacking else over_rows
    if exact is None:
        grams[..., z, z] = shared.by_outcome

    grams[..., at[:, None], at] = own_own
    grams[..., at, z], grams[..., z, at] = own_z, own_z.swapaxes(2, 3)
    grams[..., y, at] = grams[..., at, y] = across[..., c:].swapaxes(1, 2)
    grams[..., y, z] = grams[..., z, y] = sums[:, :c, c:].swapaxes(1, 2)
    grams[..., y, y] = sums[:, c, c:]
    return grams


def _times(a: Float[np.ndarray, "i j person"], b: Float[np.ndarray, "person k"]) -> Float[np.ndarray, "i j k"]:
    i, j, n = a.shape
    return (a.reshape(i * j, n) @ b).reshape(i, j, b.shape[1])


def _masked_grams(
    mask: Bool[np.ndarray, "exposure row"], z: Float[np.ndarray, "row covariate"]
) -> Float[np.ndarray, "exposure covariate covariate"]:
    c = z.shape[1]
    if len(mask) < c:  # too few to pay for the products of the columns
        return np.array([(part := z[people]).T @ part for people in mask])
    total, step = np.zeros((len(mask), c * c)), max(16, _CHUNK // c**2)
    for rows in (slice(start, start + step) for start in range(0, len(z), step)):
        total += mask[:, rows].astype(float) @ np.einsum("ri,rj->rij", z[rows], z[rows]).reshape(-1, c * c)
    return total.reshape(-1, c, c)
