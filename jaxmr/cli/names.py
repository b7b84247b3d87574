"""What a word on the command line stands for: a column, a glob, a file of names, or a setting."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from jaxmr.cohort import cells
from jaxmr.errors import DataError, suggestion

Setting = float | str | None


class Resolver:
    """Resolves words against the columns of `label`, and remembers the files that it opens."""

    def __init__(self, columns: Sequence[str], label: str) -> None:
        self._columns, self._label = dict.fromkeys(columns), label
        self.files: list[Path] = []

    def columns(self, words: Sequence[str] | None, role: str) -> list[str] | None:
        if words is None:
            return None
        return list(dict.fromkeys(name for word in self._unfold(words) for name in self._match(word, role)))

    def column(self, word: str, role: str) -> str:
        names = self.columns([word], role) or []
        if len(names) > 1:
            raise DataError(f"{word!r} stands for {len(names)} columns, but `fit` takes one {role}. Use `scan`.")
        return names[0]

    def exact(self, name: str) -> str:
        """A name from an instrument table, where nothing is a glob."""
        if name not in self._columns:
            hint = suggestion(name, self._columns)
            raise DataError(f"The instrument table names {name!r}, which is not a column of {self._label}. {hint}")
        return name

    def setting(self, words: Sequence[str] | None, flag: str) -> Setting | dict[str, Setting]:
        """One value, or EXPOSURE=VALUE for each exposure, where EXPOSURE may be a glob."""
        if words is None:
            return None
        items = self._unfold(words)
        if len(items) == 1 and (items[0] in self._columns or "=" not in items[0]):
            return self._value(items[0], flag)
        own: dict[str, Setting] = {}
        for item in items:
            pattern, equals, text = (part.strip() for part in item.rpartition("="))
            if not equals:
                raise DataError(f"--{flag} takes one value, or EXPOSURE=VALUE for each; {item!r} is neither.")
            for name in self._match(pattern, "exposure"):
                if own.setdefault(name, self._value(text, flag)) != self._value(text, flag):
                    raise DataError(f"--{flag} gives {name!r} two values. Keep one.")
        return own

    def _value(self, text: str, flag: str) -> Setting:
        if text in self._columns or flag == "censoring":
            return self.column(text, f"--{flag} column")
        value = cells.number(text)
        return self.column(text, f"--{flag} column") if value is None else value

    def _unfold(self, words: Sequence[str]) -> list[str]:
        found = []
        for word in words:
            is_list = word.startswith("@") and word not in self._columns
            found += self._read_list(Path(word[1:]).expanduser()) if is_list else [word]
        return found

    def _read_list(self, path: Path) -> list[str]:
        self.files.append(path)
        try:
            lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
        except UnicodeDecodeError:
            raise DataError(f"{path} is not text in UTF-8. Save it so, with a name on each line.") from None
        if not lines:
            raise DataError(f"{path} is empty. It should have a name on each line.")
        return lines

    def _match(self, word: str, role: str) -> list[str]:
        if word in self._columns:
            return [word]
        # Brackets are common in the names of metabolites, so they make a glob only beside * or ?.
        if {"*", "?"} & set(word) and (found := [name for name in self._columns if fnmatchcase(name, word)]):
            return found
        commas = "," in word and all(part in self._columns for part in word.split(","))
        hint = "Separate names by spaces, not commas." if commas else suggestion(word, self._columns)
        raise DataError(f"The {role} {word!r} is not a column of {self._label}. {hint}")
