"""Lists of names as users give them."""

from collections import Counter
from collections.abc import Iterable

from jaxmr.errors import DataError, listing

Names = str | Iterable[str]


def name_list(names: Names | None, role: str) -> list[str]:
    """One name or many, as a list without repeats."""
    many = isinstance(names, Iterable) and not isinstance(names, str)
    found = [str(name) for name in names] if many and names is not None else [] if names is None else [str(names)]
    if repeated := [name for name, times in Counter(found).items() if times > 1]:
        raise DataError(f"The {role} list names {listing(repeated)} more than once. Give each name once.")
    return found
