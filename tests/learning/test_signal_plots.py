import torch

from unfolded_bossamp.learning.plots import signals_figure


def test_a_color_picture_is_drawn_in_color():
    figure = signals_figure({"estimate": 255 * torch.rand(60)}, (4, 5, 3))
    drawn = figure.axes[0].images[0].get_array()
    assert (drawn.shape, drawn.min(), drawn.max()) == ((4, 5, 3), 0, 1)


def test_complex_signals_are_drawn_by_their_magnitude_and_say_so():
    figure = signals_figure({"truth": torch.tensor([-3.0, 4.0]), "estimate": torch.tensor([3j, -4])}, None)
    assert [line.get_ydata().tolist() for line in figure.axes[0].lines] == [[3, 4], [3, 4]]
    assert "magnitude" in figure.get_supxlabel()
