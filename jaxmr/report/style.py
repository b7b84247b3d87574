"""What the plots share."""

from collections.abc import Iterable

from matplotlib.axes import Axes

# Okabe and Ito's colours, which people with any common colour blindness can tell apart
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#8C8C8C"


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # late, so that the report needs no backend

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(name: object, width: int = 32) -> str:
    """A name that fits, and that Matplotlib will not read as mathematics. Its end stays: lipids differ there."""
    text = " ".join(str(name).split())
    if len(text) > width:
        text = f"{text[: width // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-(width // 2) :]}"
    return text.replace("$", r"\$")


def plain_names(names: Iterable[object], width: int = 32) -> list[str]:
    """Those that would be cut to the same text are left longer."""
    listed = list(names)
    while len({plain(name, width) for name in listed}) < len(set(listed)) and width < 80:
        width += 8
    return [plain(name, width) for name in listed]
