"""The flags of the pedigree commands."""

from jaxmr.cli.flags.shared import Command


def add_commands(command: Command) -> None:
    pass
