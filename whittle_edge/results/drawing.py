"""The house style of every plot."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter

# Okabe and Ito's colours, which stay distinct for colour-blind readers, and a few beside them.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#6a3d9a", "#8c510a", "#999933", "#777777", "#882255"),
)
_SETTINGS: Any = {
    # Names are users' text: a dollar sign in one starts no formula.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "savefig.dpi": 120,
    "pdf.fonttype": 42,
}


@contextlib.contextmanager
def drawing(width_in: float, height_in: float) -> Iterator[Figure]:
    """A figure in the house style. Save it before leaving the block."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(width_in, height_in), layout="constrained")


def save_pictures(figure: Figure, folder: Path, name: str) -> None:
    """As NAME.png and NAME.pdf."""
    figure.savefig(folder / f"{name}.png")
    # The layout is settled, and working it out is most of the cost of a picture.
    figure.set_layout_engine(None)
    # Without a date, the same data give the same file.
    figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})


def plain_number(value: float, position: float | None = None) -> str:
    """A tick's label, with no factor or offset that stands elsewhere."""
    return Formatter.fix_minus(f"{round(value, 12) + 0:,.10g}")
