"""A fitted pair's observed information, by three independent routes."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxmr.engine.check import finite_differences
from jaxmr.engine.information import observed_information
from jaxmr.exposure.louis import louis_information
from jaxmr.exposure.model import Data, loglik
from jaxmr.exposure.parameters import Params
from jaxmr.exposure.units import Units

_autodiff = jax.jit(observed_information, static_argnums=0)
_METHODS = {
    "autodiff": lambda params, data: _autodiff(loglik, params, data),
    "louis": louis_information,
    "finite_difference": lambda params, data: finite_differences(loglik, params, data)[1],
}


@dataclass(frozen=True)
class Information:
    """Call it with a method's name to get the matrix on the user's scale."""

    values: Float[np.ndarray, " param"]  # the flattened `Params`, on the standardised scale
    data: Data
    units: Units

    def __call__(self, method: str) -> Float[np.ndarray, "param param"]:
        if method not in _METHODS:
            raise ValueError(f"The method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
        q = len(self.data.gram_all) - 1
        with jax.enable_x64():
            values = jax.numpy.asarray(self.values)
            information = _METHODS[method](Params(values[:q], values[q:-4], *values[-4:]), self.data)
        return self.units.information(np.asarray(information))
