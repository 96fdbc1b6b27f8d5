"""Saving figures."""

import os

from matplotlib.figure import Figure

from ..files.atomic import whole_file


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    with whole_file(path) as temporary:
        figure.savefig(temporary, dpi=130)
