"""Pin a release. With that release installed, and from the root of this checkout:

python -m tests.release.record tests/reference/release_0.1.0
"""

import contextlib
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from jaxmr.cli import main
from tests.release import cases


def write_json(content, path):
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record():
    cases.cohort().to_csv("cohort.csv", index=False)
    table = pd.read_csv("cohort.csv")
    write_json(cases.names(), "names.json")
    write_json(cases.flags(), "flags.json")
    write_json({name: cases.numbers(fit(table)) for name, fit in cases.FITS.items()}, "fits.json")
    write_json({name: scan(table).to_dict("list") for name, scan in cases.TABLES.items()}, "tables.json")
    for command in cases.COMMANDS:
        assert main(command.split()) == 0
    with tempfile.TemporaryDirectory() as demo:
        assert main(["demo", "--out", demo]) == 0
        shutil.copy(Path(demo) / "results.tsv", "demo.tsv")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        record()
