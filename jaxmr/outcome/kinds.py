"""The kinds of outcome, by the name that `family` gives them."""

from jaxmr.outcome.linear import Linear
from jaxmr.outcome.part import OutcomePart

KINDS: dict[str, type[OutcomePart]] = {"gaussian": Linear}
