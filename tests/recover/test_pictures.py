import numpy as np
import pytest
import skimage.data
import torch
from skimage.restoration import inpaint_biharmonic
from skimage.transform import resize
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db
from unfolded_bossamp.denoisers.picture import WEIGHTS
from unfolded_bossamp.operators import Blocks, Mask, MaskedFourier

SHAPE = (38, 45)
PICTURE = torch.from_numpy(resize(skimage.data.camera()[50:250, 130:370], SHAPE)).float()  # Not trained on.
X = PICTURE.flatten()


def low_frequencies_first():
    radius = (torch.fft.fftfreq(SHAPE[0])[:, None].square() + torch.fft.fftfreq(SHAPE[1]).square()).sqrt()
    return torch.rand(SHAPE) < 0.08 / (radius + 1e-3)


def test_the_shipped_prior_is_small():
    assert 10**4 < len(WEIGHTS.read_bytes()) < 10**6


@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
def test_blocks_of_an_odd_size_beat_a_basis_and_the_notes_of_that_say_so():
    operator = Blocks(torch.randn(80, 256), SHAPE)
    result = ub.recover(operator, operator(X), prior="picture")
    in_basis = ub.recover(operator, operator(X), basis="dct", linear="amp", max_iter=30)
    assert (result.linear, bool(result.trusted)) == ("vamp", True)
    assert error_db(result.x, X) < error_db(in_basis.x, X) - 2
    assert 0.5 < (result.x - X).square().sum() / result.variance.sum() < 2
    assert error_db(result.solver(operator(X)), X) < error_db(result.x, X) + 1
    assert 'prior="picture"' in str(in_basis)


def test_a_block_camera_is_its_blocks_solved_apart():
    phi, x = torch.randn(10, 16).double(), ub.SparseGaussian(0.2).sample((2, 96), dtype=torch.float64)
    phi, options = phi / phi.norm(dim=0), {"linear": "vamp", "noise_variance": 1e-3, "tol": 0, "max_iter": 6}
    operator, prior = Blocks(phi, (8, 12)), ub.SparseGaussian(0.2)
    apart = ub.BOSSAMP(phi, prior, **options)(operator(x).unflatten(-1, (6, 10)))
    assert_close(ub.BOSSAMP(operator, prior, **options)(operator(x)), operator.join(apart))


@pytest.mark.parametrize("unit", [1.0, 65535e6])
def test_missing_pixels_beat_biharmonic_inpainting_in_any_unit(unit):
    mask = torch.rand(SHAPE) < 0.4
    result = ub.recover(Mask(mask), PICTURE[mask].numpy() * unit, prior="picture")
    assert result.linear == "annealed"
    rival = inpaint_biharmonic((PICTURE * mask).numpy(), ~mask.numpy()).ravel()
    assert error_db(result.x / unit, X) < error_db(rival, X) - 0.3


@pytest.mark.parametrize("real", [True, False])
def test_k_space_beats_zero_filling_for_real_and_complex_pictures(real):
    operator = MaskedFourier(low_frequencies_first())
    x = X if real else X * torch.exp(1j * torch.linspace(0, 1, len(X)))
    result = ub.recover(operator, operator(x), prior="picture", real=real)
    assert result.x.is_complex() != real
    assert error_db(result.x, x) < error_db(operator.adjoint(operator(x)), x) - 3


def test_functions_of_numpy_pictures_give_the_result_of_the_operator():
    mask = low_frequencies_first()
    pair = (
        lambda x: np.fft.fft2(x, norm="ortho") * mask.numpy(),
        lambda k: np.fft.ifft2(k * mask.numpy(), norm="ortho").real,
    )
    result = ub.recover(pair, pair[0](PICTURE.double().numpy()), prior="picture", shape=SHAPE)
    expected = ub.recover(MaskedFourier(mask), MaskedFourier(mask)(X), prior="picture", real=True)
    assert error_db(result.x, X) == pytest.approx(error_db(expected.x, X), abs=0.5)


def test_colors_help_each_other_and_a_batch_changes_nothing():
    picture = torch.from_numpy(resize(skimage.data.immunohistochemistry()[:150, :150], (24, 24))).float()
    mask = torch.rand(24, 24, 3) < 0.4
    y = torch.stack([picture[mask], 1 - picture[mask]])
    together = ub.recover(Mask(mask), y, prior="picture").x
    assert_close(ub.recover(Mask(mask), y[0], prior="picture").x, together[0])
    planes = [ub.recover(Mask(mask[..., c]), picture[..., c][mask[..., c]], prior="picture").x for c in range(3)]
    assert error_db(together[0], picture.flatten()) < error_db(torch.stack(planes, -1).flatten(), picture.flatten()) - 2


@pytest.mark.parametrize(
    "make", [lambda: Mask(torch.rand(12, 12) < 0.5), lambda: Blocks(torch.randn(20, 36), (12, 12))]
)
@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
def test_black_flat_and_random_pictures_do_not_diverge(make):
    operator, x = make(), torch.stack([torch.zeros(144), torch.full((144,), 3.0), torch.randn(144)])
    result = ub.recover(operator, operator(x), prior="picture", adapt=False)
    assert result.x[0].abs().max() < 1e-6
    assert error_db(result.x[1], x[1]) < -40
    assert error_db(result.x[2], x[2]) < 3
    assert result.trusted.tolist() == [True, True, False]


def test_annealing_takes_any_denoiser_stops_after_its_steps_and_learns_levels_and_momentum():
    A, x = torch.randn(60, 100), ub.SparseGaussian(0.08).sample((4, 100))
    solver = ub.BOSSAMP(A, ub.SparseGaussian(0.08), linear=ub.stages.Annealed(25), noise_variance=0.0)
    result = solver.solve(x @ A.T)
    assert error_db(result.x, x) < -25
    assert result.iterations.max() <= 26
    net = solver.unfold(3, "noise")
    (net(x @ A.T) - x).square().sum().backward()
    assert all(parameter.grad != 0 for parameter in net.layers[0].parameters())
