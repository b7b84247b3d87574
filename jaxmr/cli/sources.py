"""The files that a command reads."""

import argparse
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from jaxmr.cli.names import Resolver
from jaxmr.cohort.formula import is_formula
from jaxmr.io.catalog import Catalog
from jaxmr.io.formats import companions
from jaxmr.io.source import Options

FLAGS = ("files", "id", "min_overlap", *(field.name for field in fields(Options)))


class Sources:
    """From the flags of `add_files`. Only the headings have been read."""

    def __init__(self, args: argparse.Namespace) -> None:
        options = Options(**{field.name: getattr(args, field.name) for field in fields(Options)})
        self.catalog = Catalog(args.files, options, args.id or [])
        self.names = Resolver(self.catalog, args.encoding)
        self.reading: dict[str, Any] = {"id": args.id, "min_overlap": args.min_overlap, **asdict(options)}

    @property
    def paths(self) -> list[Path]:
        """With the lists of names that have been resolved so far."""
        opened = [source.path for source in self.catalog.sources]
        return [*opened, *(other for path in opened for other in companions(path)), *self.names.files]

    def covariates(self, words: list[str] | None) -> str | list[str] | None:
        """A formula, or columns."""
        return " ".join(words) if words and is_formula(words[0]) else self.names.columns(words, "covariate")
