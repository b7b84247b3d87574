"""Which model a family of outcomes gets. This is the one place where that is decided."""

from jaxmr.exposure.solved import Output, Settings
from jaxmr.mr.models.base import PairModel
from jaxmr.mr.models.conditional import ConditionalLogistic
from jaxmr.mr.models.two_part import TwoPart
from jaxmr.mr.options import Options
from jaxmr.outcome.kinds import KINDS

FAMILIES = (*KINDS, "binomial")


def choose_model(family: str, options: Options, solver: Settings, output: Output, diagnoses: bool) -> PairModel:
    if family == "binomial":
        return ConditionalLogistic(family, solver, output, diagnoses)
    if options.association:
        return PairModel(family, solver, output, diagnoses)
    return TwoPart(family, solver, output, diagnoses, KINDS[family])
