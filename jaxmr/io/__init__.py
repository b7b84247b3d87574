"""Readers for a cohort's files. See docs/files.md."""

from jaxmr.io.dataset import Dataset
from jaxmr.io.merlin import read_merlin
from jaxmr.io.readers import read_cohort, read_genotypes, read_table

__all__ = ["Dataset", "read_cohort", "read_genotypes", "read_merlin", "read_table"]
