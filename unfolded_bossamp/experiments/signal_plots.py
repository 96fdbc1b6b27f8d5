"""Pictures of signals and their estimates. Training draws them too, so they are made in `learning`."""

from ..learning.signal_plots import signals_figure

__all__ = ["signals_figure"]
