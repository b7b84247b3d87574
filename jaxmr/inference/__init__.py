"""From the instruments' effects and their covariance to estimates, tests and confidence sets.

Nothing here knows which model gave the effects. Read in this order:

    effects.py            (pi_Y, pi_S) with their covariance, and the Anderson-Rubin statistic
    circle.py             that statistic over all causal effects at once, infinity among them
    minimum_distance.py   the estimate that minimises it, and the test of over-identification
    anderson_rubin.py     the set on which it is small
    profile.py            the set on which a likelihood ratio is small
    pleiotropy.py         estimates that survive some invalid instruments
    confounding.py        the test that no instrument was needed
    pooling.py            Rubin's rules
"""
