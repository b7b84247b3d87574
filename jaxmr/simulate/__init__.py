"""The simulation design of Li et al. (2023): one `cohort`, or a `study` of many. See docs/planning.md."""

from jaxmr.simulate.design import cohort
from jaxmr.simulate.replicates import study

__all__ = ["cohort", "study"]
