"""Haplotype effects and gene-environment interactions from unphased, partly missing genotypes.

`loglik(params, data)` is pure, and works under `jit`, `grad` and `vmap`. See docs/haplotype.md.
"""

from jaxmr.haplotype.analyses import fit, frequencies
from jaxmr.haplotype.model import Data, Params, loglik
from jaxmr.haplotype.results import Fit
from jaxmr.haplotype.sliding import windows

__all__ = ["Data", "Fit", "Params", "fit", "frequencies", "loglik", "windows"]
