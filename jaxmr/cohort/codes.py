"""How an exposure was observed. These are the codes of a censoring column, and of the R package MRIE."""

EXACT, BELOW, ABOVE, UNMEASURED = range(4)
