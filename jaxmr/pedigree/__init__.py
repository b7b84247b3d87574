"""Linkage and association in families. See docs/linkage.md and docs/family-association.md."""

from jaxmr.pedigree.families import Families
from jaxmr.pedigree.marker_tests import association, select_markers
from jaxmr.pedigree.model import Data, Params, loglik
from jaxmr.pedigree.planning import power
from jaxmr.pedigree.result import Fit
from jaxmr.pedigree.scan import fit, linkage
from jaxmr.pedigree.sharing import ibd

__all__ = [
    "Data",
    "Families",
    "Fit",
    "Params",
    "association",
    "fit",
    "ibd",
    "linkage",
    "loglik",
    "power",
    "select_markers",
]
