"""The outcome's part of the model, over everyone who has the outcome.

A kind of outcome is fitted once on the covariates. It then gives a residual, which is all that the exposure's part sees
of it; the instruments' effects on it; and each person's influence on those. Read in this order:

    part.py     that interface
    linear.py   a continuous outcome
    kinds.py    the kinds, by the name of their family
"""
