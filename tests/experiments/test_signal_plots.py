import torch

from unfolded_bossamp.experiments.signal_plots import signals_figure


def test_a_color_picture_is_drawn_in_color():
    figure = signals_figure({"estimate": 255 * torch.rand(60)}, (4, 5, 3))
    drawn = figure.axes[0].images[0].get_array()
    assert (drawn.shape, drawn.min(), drawn.max()) == ((4, 5, 3), 0, 1)
