"""The background colours of a sheet's cells, which the reader of its values does not see."""

from contextlib import closing
from pathlib import Path
from typing import Any
from warnings import catch_warnings

from jaxmr.io.source import reading

Fills = dict[int, list[str]]  # for each row by its number, each cell's colour: RRGGBB, or "" for none


def read_fills(path: Path, sheet: str) -> Fills:
    import openpyxl  # late, like every reader's library

    by_style: dict[int, str] = {}

    def colour(cell: Any) -> str:
        style = getattr(cell, "_style_id", None)  # an empty cell has none; looking up each fill is ten times as slow
        if style is None:
            return _colour_of(cell.fill)
        if style not in by_style:
            by_style[style] = _colour_of(cell.fill)
        return by_style[style]

    with (
        reading(path, "an Excel workbook"),
        catch_warnings(action="ignore"),  # of features that it does not know
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True)) as book,
    ):
        cells = book[sheet]
        cells.reset_dimensions()  # some programs write wrong ones
        return {number: [colour(cell) for cell in row] for number, row in enumerate(cells.iter_rows(), 1)}


def _colour_of(fill: Any) -> str:
    from openpyxl.styles.colors import COLOR_INDEX

    if getattr(fill, "patternType", None) is None:
        return ""
    colour = fill.fgColor
    if colour.type == "theme":
        is_background = colour.theme == 0 and not colour.tint
        return "" if is_background else f"theme {colour.theme}, tint {colour.tint:.2f}"
    if colour.type == "indexed" and colour.indexed < len(COLOR_INDEX):
        rgb = COLOR_INDEX[colour.indexed]
    else:
        rgb = colour.rgb if colour.type == "rgb" else "FFFFFF"
    return "" if rgb[-6:].upper() == "FFFFFF" else str(rgb[-6:].upper())
