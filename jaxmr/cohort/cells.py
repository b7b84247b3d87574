"""What the text in a cell means."""

import math
import re

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"})

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)
_TRUTH = {"true": 1.0, "false": 0.0}


def number(cell: object) -> float | None:
    """The cell as a number; NaN if it says "missing"; None if it says anything else."""
    text = str(cell).strip().lower()
    if _NUMBER.fullmatch(text):
        return float(text)
    return math.nan if text in MISSING else _TRUTH.get(text)
