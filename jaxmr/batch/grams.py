"""Gram matrices for every exposure of a block with every outcome, from a few large matrix products."""

import numpy as np
from jaxtyping import Bool, Float

_CHUNK = 2**18  # doubles in a temporary, which then stays in cache


def pair_grams(
    mask: Float[np.ndarray, "#exposure person"],
    own: Float[np.ndarray, "exposure own person"],
    z: Float[np.ndarray, "covariate person"],
    y: Float[np.ndarray, "outcome person"],
    known: Bool[np.ndarray, "outcome person"],
) -> Float[np.ndarray, "exposure outcome column column"]:
    """The Gram matrices of (own, z, y), over the people in an exposure's mask who have the outcome.

    `own` is zero outside the mask, and `y` where it is not known.
    """
    n_exposures, n_own, n = own.shape
    grams = np.empty((n_exposures, len(y), *2 * (n_own + len(z) + 1,)))

    def over(people: Bool[np.ndarray, " person"]) -> Float[np.ndarray, "exposure column-1 column-1"]:
        rows = np.flatnonzero(people)
        return _gram(mask.take(rows, -1), own.take(rows, -1), z.take(rows, -1))

    total = _gram(mask, own, z)
    for outcome, has in enumerate(known):
        lacking = n - np.count_nonzero(has)
        grams[:, outcome, :-1, :-1] = over(has) if 2 * lacking > n else total - over(~has) if lacking else total

    grams[:, :, -1, :n_own] = _times(own, y).swapaxes(1, 2)
    grams[:, :, -1, n_own:-1] = _triple(mask, y, z)
    grams[:, :, -1, -1] = mask @ (y * y).T
    grams[:, :, :-1, -1] = grams[:, :, -1, :-1]
    return grams


def _gram(
    mask: Float[np.ndarray, "#exposure person"],
    own: Float[np.ndarray, "exposure own person"],
    z: Float[np.ndarray, "covariate person"],
) -> Float[np.ndarray, "exposure column column"]:
    n_own = own.shape[1]
    gram = np.empty((len(own), *2 * (n_own + len(z),)))
    gram[:, :n_own, :n_own] = own @ own.swapaxes(1, 2)
    gram[:, :n_own, n_own:] = _times(own, z)
    gram[:, n_own:, :n_own] = gram[:, :n_own, n_own:].swapaxes(1, 2)
    gram[:, n_own:, n_own:] = _triple(mask, z, z)
    return gram


def _times(a: Float[np.ndarray, "i j person"], b: Float[np.ndarray, "k person"]) -> Float[np.ndarray, "i j k"]:
    i, j, n = a.shape
    return (a.reshape(i * j, n) @ b.T).reshape(i, j, len(b))


def _triple(
    a: Float[np.ndarray, "i person"], b: Float[np.ndarray, "j person"], c: Float[np.ndarray, "k person"]
) -> Float[np.ndarray, "i j k"]:
    """The sums over people of a_i b_j c_k. It multiplies out the two smallest, and leaves the rest to BLAS."""
    order = np.argsort([len(a), len(b), len(c)], kind="stable")
    small, middle, large = ((a, b, c)[i] for i in order)
    step = max(256, _CHUNK // (len(small) * len(middle)))
    total = np.zeros((len(small), len(middle), len(large)))
    for rows in (slice(start, start + step) for start in range(0, a.shape[1], step)):
        total += _times(small[:, None, rows] * middle[:, rows], large[:, rows])
    return total.transpose(np.argsort(order))
