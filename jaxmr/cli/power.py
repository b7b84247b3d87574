"""`jaxmr power`."""

import argparse

from jaxmr.cli.parser import keywords
from jaxmr.simulate.planning import power


def run(args: argparse.Namespace) -> None:
    for name, value in power(**keywords(args)).items():
        print(f"{name:<11}{value:,}" if isinstance(value, int) else f"{name:<11}{value:.4g}")
