"""The ways in which an outcome and an exposure are modelled together.

Read in this order:

    base.py          what a model does, and how a joint likelihood does it
    two_part.py      any kind of outcome, with the exposure given its residual: the main path
    conditional.py   the logistic model with a control function, which is a likelihood of its own
    choice.py        which of them a family of outcomes gets
"""
