"""The reference families, small pedigrees, and dense matrices to check the packed ones against."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmr

FOLDER = Path(__file__).parents[1] / "reference" / "pedigree"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FILES = {key: FOLDER / f"families.{key}" for key in ("ped", "dat", "map", "freq")}
IBD = FOLDER / "families.ibd.gz"
MODEL = {"trait": "trait", "covariates": ["age"]}


def reference(**changes):
    return jaxmr.io.read_merlin(**FILES | changes)


@cache
def merlin_ibd():
    return pd.read_csv(IBD, sep=r"\s+", dtype={"FAMILY": str, "ID1": str, "ID2": str}).rename(columns=str.lower)


def people(text, *columns):
    """A table from rows such as "1 0 0 1/2; 2 0 0 1/1", all in family F."""
    rows = [["F", *row.split()] for row in text.split(";")]
    return pd.DataFrame(rows, columns=["family", "person", "father", "mother", *columns])


def dense(table, pairs, values):
    """The matrix over the table's people that has these values for these pairs, and 1 on its diagonal."""
    index, matrix = pd.MultiIndex.from_frame(table[["family", "person"]].astype(str)), np.eye(len(table))
    i, j = (index.get_indexer(pd.MultiIndex.from_frame(pairs[["family", key]])) for key in ("id1", "id2"))
    kept = (i >= 0) & (j >= 0)
    matrix[i[kept], j[kept]] = matrix[j[kept], i[kept]] = np.asarray(values)[kept]
    return matrix


def relations(families, table, position):
    """IBD sharing, the chance of sharing both genes, and twice the kinship."""
    ibd, kinship = jaxmr.pedigree.ibd(families, positions=[position]), families.kinship()
    parts = [(ibd, ibd["p1"] / 2 + ibd["p2"]), (ibd, ibd["p2"]), (kinship, 2 * kinship["kinship"])]
    return np.array([dense(table, *part) for part in parts])


def slopes(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)
