"""A scan of many small chunks, in two slabs, with a pair of each fate."""

import numpy as np

import jaxmr
from jaxmr.simulate.metabolome import metabolome

STUDY = metabolome(n=5000, assayed=900, exposures=12, outcomes=6, covariates=3, mean_below=0.2)
TABLE = STUDY.table.assign(metabolite_5=np.nan, trait_6=lambda t: t.trait_6.astype(object).mask(t.index == 3, "x"))
MODEL = {
    "outcomes": list(STUDY.effects.columns),
    "instruments": STUDY.instruments,
    "covariates": STUDY.covariates,
    "assay": jaxmr.Assay(lower=STUDY.lower),
    "memory": "1MB",
}
CHUNKS = 24


def scan(table=TABLE, **changes):
    return jaxmr.scan(table, **MODEL | changes)
