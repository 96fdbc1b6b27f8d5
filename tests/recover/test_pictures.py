from importlib import import_module

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from skimage.restoration import inpaint_biharmonic
from skimage.transform import radon, resize
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db
from unfolded_bossamp.operators import Blocks, Blur, Mask, MaskedFourier, MultiCoil, Radon

method = import_module("unfolded_bossamp.recover.methods.picture")

SHAPE = (38, 45)
PICTURE = torch.from_numpy(resize(skimage.data.camera()[50:250, 130:370], SHAPE)).float()  # Not trained on.
X = PICTURE.flatten()


def low_frequencies_first():
    radius = (torch.fft.fftfreq(SHAPE[0])[:, None].square() + torch.fft.fftfreq(SHAPE[1]).square()).sqrt()
    return torch.rand(SHAPE) < 0.08 / (radius + 1e-3)


@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
def test_blocks_of_an_odd_size_beat_a_basis_and_the_notes_of_that_say_so():
    operator = Blocks(torch.randn(80, 256), SHAPE)
    result = ub.recover(operator, operator(X), prior="picture")
    in_basis = ub.recover(operator, operator(X), basis="dct", linear="amp", max_iter=30)
    assert (result.linear, bool(result.trusted)) == ("proximal", True)
    assert error_db(result.x, X) < error_db(in_basis.x, X) - 2
    assert 0.5 < (result.x - X).square().sum() / result.variance.sum() < 2
    assert_close(result.solver(operator(X)), result.x, atol=1e-4, rtol=0)
    assert 'prior="picture"' in str(in_basis)


@pytest.mark.parametrize("unit", [1.0, 65535e6])
def test_missing_pixels_beat_biharmonic_inpainting_in_any_unit(unit):
    mask = torch.rand(SHAPE) < 0.4
    result = ub.recover(Mask(mask), PICTURE[mask].numpy() * unit, prior="picture")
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
    assert_close(ub.recover(Mask(mask), y[0], prior="picture").x, together[0], atol=1e-4, rtol=0)
    planes = [ub.recover(Mask(mask[..., c]), picture[..., c][mask[..., c]], prior="picture").x for c in range(3)]
    assert error_db(together[0], picture.flatten()) < error_db(torch.stack(planes, -1).flatten(), picture.flatten()) - 2


@pytest.mark.parametrize(
    "make", [lambda: Mask(torch.rand(12, 12) < 0.5), lambda: Blocks(torch.randn(20, 36), (12, 12))]
)
@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
def test_black_flat_and_random_pictures_do_not_diverge(make):
    operator, x = make(), torch.stack([torch.zeros(144), torch.full((144,), 3.0), torch.randn(144)])
    result = ub.recover(operator, operator(x), prior="picture")
    assert result.x[0].abs().max() < 1e-6
    assert error_db(result.x[1], x[1]) < -40
    assert error_db(result.x[2], x[2]) < 3
    assert result.trusted.tolist() == [True, True, False]


def gaussian_blur(width):
    taps = torch.exp(-0.5 * (torch.arange(-6, 7) / width) ** 2)
    return Blur(taps.outer(taps) / taps.sum() ** 2, SHAPE)


@pytest.mark.parametrize("as_functions", [False, True])
def test_the_rounding_of_a_blurred_picture_is_found_as_its_noise(as_functions):
    lens = gaussian_blur(1.5)
    y = (255 * lens(X)).round() / 255
    result = ub.recover((lens.forward, lens.adjoint) if as_functions else lens, y, prior="picture", shape=SHAPE)
    assert result.noise_variance == pytest.approx(1 / 12 / 255**2, rel=0.5)
    assert result.trusted
    assert error_db(result.x, X) < error_db(y, X) - 3


def test_a_complex_picture_under_a_blur_is_checked():
    lens = gaussian_blur(1.0)
    assert ub.recover(lens, lens(X * (1 + 1j)), prior="picture", noise_variance=1e-5, max_iter=5).trusted


def test_a_blur_inverted_under_too_little_noise_is_doubted():
    lens = gaussian_blur(1.5)
    y = lens(X) + 0.004 * torch.randn(len(X))
    with pytest.warns(ub.ConvergenceWarning):
        result = ub.recover(lens, y, prior="picture", noise_variance=0.0)
    assert error_db(result.x, X) > error_db(y, X)
    assert not result.trusted


@pytest.mark.parametrize("size", [0.03, 0.1])
def test_plain_noise_is_removed_nearly_as_well_as_when_it_is_told(size):
    x = torch.from_numpy(resize(skimage.data.camera(), (72, 72))).float().flatten()
    sensor, y = Mask(torch.ones(72, 72)), x + size * torch.randn(len(x))
    found, told = (ub.recover(sensor, y, prior="picture", noise_variance=v, check=False).x for v in (None, size**2))
    assert error_db(found, x) < error_db(told, x) + 0.7 < error_db(y, x) - 2


@pytest.mark.parametrize(
    ("instrument", "gain"), [(ub.Poisson(gain=20), 5), (ub.Clipped(0.25, 0.55), 2), (ub.Outliers(), 15)], ids=str
)
def test_an_instrument_is_undone(instrument, gain):
    y = instrument.simulate(X)
    result = ub.recover(Mask(torch.ones(SHAPE)), y, prior="picture", likelihood=instrument, check=False)
    assert (
        error_db(result.x, X) < error_db(instrument.typical(y) if isinstance(instrument, ub.Poisson) else y, X) - gain
    )


def test_a_mask_for_each_picture_equals_a_loop():
    masks, x = torch.stack([low_frequencies_first() for _ in range(2)]), torch.stack([X, X.flip(0)])
    options = {"prior": "picture", "real": True, "check": False, "noise_variance": 0.0}
    scanner = MaskedFourier(masks, axes=2)
    apart = [
        ub.recover(one := MaskedFourier(mask), one(picture), **options).x
        for mask, picture in zip(masks, x, strict=True)
    ]
    assert_close(ub.recover(scanner, scanner(x), **options).x, torch.stack(apart), atol=2e-3, rtol=0)


def test_coils_give_nothing_outside_their_maps():
    position = torch.linspace(-1, 1, SHAPE[1]).expand(SHAPE)
    inside = position.abs() < 0.8
    scanner = MultiCoil(torch.arange(SHAPE[1]) % 2 == 0, torch.stack([1 + position, 1j * (1 - position)]) * inside)
    x = X * inside.flatten()
    result = ub.recover(scanner, scanner(x + 0j), prior="picture")
    assert not result.image[~inside].any()
    assert result.trusted
    assert error_db(result.x, x) < -22


def test_the_users_own_network_is_taken_as_the_prior():
    mask, network = torch.rand(SHAPE) < 0.5, ub.pretrained("picture")
    options = {"check": False, "max_iter": 3}
    own, shipped = (ub.recover(Mask(mask), PICTURE[mask], prior=prior, **options).x for prior in (network, "picture"))
    assert torch.equal(own, shipped)
    with torch.no_grad():
        network.prior.network.output.weight.zero_()
    assert not torch.equal(ub.recover(Mask(mask), PICTURE[mask], prior=network, **options).x, shipped)
    assert torch.equal(ub.recover(Mask(mask), PICTURE[mask], prior="picture", **options).x, shipped)


def test_noise_on_rays_that_miss_the_picture_does_not_raise_the_estimate():
    matrix = torch.cat([torch.randn(600, 64), torch.zeros(600, 64)])
    y = matrix @ torch.rand(64) + 0.1 * torch.randn(1200)
    result = ub.recover(matrix, y, prior="picture", shape=(8, 8), max_iter=2, check=False)
    assert result.noise_variance.item() == pytest.approx(0.01, rel=0.3)


def test_a_small_scene_does_as_well_in_a_large_dark_frame_as_alone():
    scene = PICTURE[:32, :32]
    phi = torch.randn(50, 256)
    errors = []
    for margin in (0, 64):
        picture = torch.nn.functional.pad(scene, [margin] * 4)
        operator = Blocks(phi, picture.shape)
        result = ub.recover(operator, operator(picture.flatten()), prior="picture", noise_variance=0, check=False)
        errors.append(error_db(result.x, picture.flatten()))
    assert errors[1] < errors[0] + 1.5


@pytest.mark.parametrize(("width", "mode"), [(1.0, "constant"), (2.5, "reflect")])
def test_a_photograph_that_does_not_wrap_around_gains_and_knows_its_error(width, mode):
    lens = gaussian_blur(width)
    y = np.round(255 * scipy.ndimage.convolve(PICTURE.numpy(), lens.kernel.numpy(), mode=mode)) / 255
    result = ub.recover(lens, y, prior="picture")
    assert "open borders" in result.notes[0]
    assert result.image.shape == SHAPE
    assert error_db(result.x, X) < error_db(y.ravel(), X) - 4
    assert 1 / 3 < np.square(result.x - X.numpy()).sum() / result.variance.sum() < 3


@torch.no_grad()
def test_the_solver_of_opened_borders_repeats_the_picture_also_after_saving(tmp_path):
    lens = gaussian_blur(1.0)
    y = torch.from_numpy(scipy.ndimage.convolve(PICTURE.numpy(), lens.kernel.numpy(), mode="constant")).flatten()
    result = ub.recover(lens, y, prior="picture", check=False)
    assert "open borders" in result.notes[0]
    ub.save(result.solver, tmp_path / "solver.safetensors")
    for solver in (result.solver, ub.load(tmp_path / "solver.safetensors")):
        again = solver.solve(y)
        assert_close(again.image, result.image, atol=1e-3, rtol=0)
        assert again.variance.shape == X.shape
        assert_close(solver.operator(X), lens(X))


@torch.no_grad()
def test_a_very_wide_blur_does_not_run_away():
    taps = torch.exp(-0.5 * (torch.arange(-18, 19) / 7) ** 2)
    lens = Blur(taps.outer(taps) / taps.sum() ** 2, SHAPE, boundary="open")
    scene = torch.from_numpy(resize(skimage.data.camera(), lens.grid)).float().flatten()
    y = lens(scene)
    found = lens.crop(ub.pretrained("picture")(y, lens, noise_variance=1e-6))
    assert error_db(found.flatten(), lens.crop(scene).flatten()) < error_db(y, lens.crop(scene).flatten())


def test_a_scan_is_solved_about_its_own_axis_without_a_failing_detector_and_a_wrong_arc_is_doubted():
    phantom = np.pad(resize(skimage.data.shepp_logan_phantom(), (28, 28)), ((8, 4), (4, 8)))
    angles = np.arange(0.0, 180, 9)
    sinogram = np.roll(radon(phantom, angles), 2, 0)
    sinogram[27] += 4
    scanner = Radon(phantom.shape, angles)
    result = ub.recover(scanner, sinogram, prior="picture", max_iter=10)
    assert result.trusted
    assert "axis at detector 22" in result.notes[0]
    assert result.image[0, 0] == 0
    flawless = ub.recover(scanner, radon(phantom, angles), prior="picture", max_iter=10, check=False)
    assert error_db(result.x, phantom.ravel()) < error_db(flawless.x, phantom.ravel()) + 2
    with pytest.warns(ub.ConvergenceWarning, match="360 degrees"):
        assert not ub.recover(scanner, radon(phantom, 2 * angles), prior="picture", max_iter=2).trusted


@pytest.mark.parametrize("kind", ["color pixels", "blur", "open blur with a stride"])
def test_a_large_picture_is_solved_in_tiles_nearly_as_well_and_shows_its_progress(kind, monkeypatch, capsys):
    photograph = skimage.data.immunohistochemistry()[:200, :100]
    x = torch.from_numpy(resize(photograph if "color" in kind else photograph[..., 0], (60, 30))).float()
    if kind == "color pixels":
        operator = Mask(torch.rand(x.shape) < 0.5)
    elif kind == "blur":
        operator = Blur(torch.ones(3, 3) / 9, x.shape)
    else:
        operator = Blur(torch.ones(3, 3) / 9, (58, 28), stride=2, boundary="open")
    y = operator(x.flatten()) + 0.01 * torch.randn(operator.shape[0])
    truth = operator.crop(x.flatten()).flatten()
    options = {"prior": "picture", "noise_variance": 1e-4, "max_iter": 10}
    whole = ub.recover(operator, y, check=False, **options)

    for name, value in {"_MOST_PIXELS": 1000, "_TILE_SIDE": 32, "_TILE_MARGIN": 6, "_SAMPLE_SIDE": 24}.items():
        monkeypatch.setattr(method, name, value)
    result = ub.recover(operator, y, progress=True, **options)
    assert "in 2 tiles" in str(result.notes)
    assert "20 of 20" in capsys.readouterr().err
    assert result.trusted
    assert error_db(result.x, truth) < error_db(whole.x, truth) + 0.5
    assert 1 / 3 < (result.x - truth).square().sum() / result.variance.sum() < 3


def test_the_progress_counts_each_picture_of_a_batch(capsys):
    options = {"noise_variance": 0.01, "max_iter": 2, "check": False, "progress": True}
    ub.recover(Mask(torch.ones(8, 8)), torch.rand(3, 64), prior="picture", **options)
    assert capsys.readouterr().err.count("6 of 6") == 1


def test_a_picture_that_does_not_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("BOSSAMP_MEMORY_GB", "0.01")
    with pytest.raises(ValueError, match="A picture of 300 x 300 under this operator needs"):
        ub.recover(MaskedFourier(torch.ones(300, 300)), torch.ones(90_000), prior="picture")
