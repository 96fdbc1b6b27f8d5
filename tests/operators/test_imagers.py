"""Coils, projections, blurs and stacks of masks, against NumPy, SciPy and scikit-image."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from skimage.transform import iradon, radon
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.operators import Blur, Composed, DCTBasis, Mask, MaskedFourier, MultiCoil, Radon, as_operator
from unfolded_bossamp.operators.composed import ScaledColumns, Stacked
from unfolded_bossamp.operators.row_maps import Diagonal, Premultiplied
from unfolded_bossamp.operators.rows import take_rows
from unfolded_bossamp.solver.batches import select

RANDOM = np.random.default_rng(0)
MASKS = RANDOM.random((3, 5, 6)) < 0.5
MAPS = RANDOM.normal(size=(3, 2, 5, 6)) + 1j * RANDOM.normal(size=(3, 2, 5, 6))
KERNELS = RANDOM.normal(size=(3, 3, 2))
ANGLES = [0, 20, 45, 90, 133.3, 200]


def kspace(pictures):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pictures, axes), norm="ortho"), axes)


def padded(arrays, masks=MASKS):
    """The samples of each array under its mask, with zeros up to the longest list."""
    longest = masks.sum((1, 2)).max()
    lists = [array[..., mask] for array, mask in zip(arrays, masks, strict=True)]
    return np.stack([np.pad(np.atleast_2d(each), ((0, 0), (0, longest - each.shape[-1]))).ravel() for each in lists])


def sinogram(x, circle):
    with warnings.catch_warnings(action="ignore"):  # Of pixels outside the circle.
        return radon(x, ANGLES, circle).ravel()


def blurred(x, kernel, stride=1):
    return scipy.ndimage.convolve(x, kernel, mode="wrap")[::stride, ::stride].ravel()


CASES = {
    "coils": (lambda: MultiCoil(MASKS[0], MAPS[0]), lambda x: kspace(MAPS[0] * x)[:, MASKS[0]].ravel()),
    "slices": (lambda: MultiCoil(MASKS[0], MAPS), lambda x: kspace(MAPS * x)[..., MASKS[0]].reshape(3, -1)),
    "slices with masks": (lambda: MultiCoil(MASKS, MAPS), lambda x: padded(kspace(MAPS * x))),
    "masks": (lambda: Mask(MASKS, axes=2), lambda x: padded([x] * 3)),
    "fourier masks": (
        lambda: MaskedFourier(MASKS, centered=True, axes=2),
        lambda x: padded([np.fft.fftshift(np.fft.fft2(x, norm="ortho"))] * 3),
    ),
    "radon": (lambda: Radon((6, 6), ANGLES), lambda x: sinogram(x, True)),
    "cropped radon": (lambda: Radon((8, 5), ANGLES), lambda x: sinogram(x, True)),
    "padded radon": (lambda: Radon((5, 6), ANGLES, circle=False), lambda x: sinogram(x, False)),
    "narrow detector": (
        lambda: Radon((5, 6), ANGLES, circle=False, center=1, detectors=4),
        lambda x: sinogram(x, False).reshape(9, -1)[3:7].ravel(),
    ),
    "blur": (lambda: Blur(KERNELS[0], (5, 6)), lambda x: blurred(x, KERNELS[0])),
    "open blur": (
        lambda: Blur(KERNELS[0], (5, 6), boundary="open"),
        lambda x: scipy.signal.convolve(x, KERNELS[0], "valid").ravel(),
    ),
    "open color blurs": (
        lambda: Blur(KERNELS, (4, 6, 3), stride=2, axes=2, boundary="open"),
        lambda x: np.stack([scipy.signal.convolve(x, each[..., None], "valid")[::2, ::2].ravel() for each in KERNELS]),
    ),
    "line blur": (
        lambda: Blur(KERNELS[0, 0], 9, stride=3),
        lambda x: scipy.ndimage.convolve(x, KERNELS[0, 0], mode="wrap")[::3],
    ),
    "volume blur": (lambda: Blur(KERNELS, (3, 4, 3)), lambda x: blurred(x, KERNELS)),
    "color blurs": (
        lambda: Blur(KERNELS, (4, 6, 3), stride=2, axes=2),
        lambda x: np.stack([blurred(x, kernel[..., None], 2) for kernel in KERNELS]),
    ),
}
BATCHED = ["slices", "slices with masks", "masks", "fourier masks", "color blurs"]
FAMILIES = ["slices with masks", "masks", "fourier masks", "narrow detector", "open color blurs"]


def operator_and_matrix(name):
    make, reference = CASES[name]
    operator = make()
    columns = [reference(unit.reshape(operator.grid)) for unit in np.eye(operator.shape[1])]
    return operator, torch.tensor(np.stack(columns, -1))


def assert_is_matrix(operator, matrix):
    """To the precision of float32, in which Radon keeps its weights."""
    *batch, m, n = matrix.shape
    x = torch.randn(2, *batch, n, dtype=matrix.dtype)
    y = torch.randn(2, *batch, m, dtype=matrix.dtype)
    close = {"atol": 1e-6, "rtol": 0}
    assert (*operator.batch_shape, *operator.shape) == matrix.shape
    assert_close(operator(x), (matrix @ x[..., None])[..., 0], **close)
    assert_close(operator.adjoint(y), (matrix.mH @ y[..., None])[..., 0], **close)
    assert_close((operator(x).conj() * y).sum(), (x.conj() * operator.adjoint(y)).sum(), atol=1e-12, rtol=0)
    assert_close(operator.column_energy(torch.float64), matrix.abs().square().sum(-2), **close)
    if (eigenbasis := operator.row_eigenbasis(matrix.dtype)) is not None:
        rotation, eigenvalues = eigenbasis
        rotated = matrix if rotation is None else rotation(matrix.mT).mT
        assert_close(rotated @ rotated.mH, eigenvalues.diag_embed().to(matrix.dtype), **close)


def forbid_the_generic_energy(monkeypatch):
    monkeypatch.delattr(ub.operators.Operator, "column_energy")


@pytest.mark.parametrize("name", CASES)
def test_an_imager_is_the_matrix_of_its_library(name):
    operator, matrix = operator_and_matrix(name)
    assert_is_matrix(operator, matrix)
    x = torch.randn(matrix.shape[-1], dtype=matrix.dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: operator.adjoint(operator(x)), x, fast_mode=True)


@pytest.mark.parametrize("name", CASES)
def test_some_of_its_rows_have_their_energy_by_formula(name, monkeypatch):
    operator, matrix = operator_and_matrix(name)
    forbid_the_generic_energy(monkeypatch)
    rows = torch.randperm(operator.shape[0])[:-1]
    fewer = take_rows(take_rows(operator, rows), torch.arange(len(rows) - 1))
    assert_is_matrix(fewer, matrix[..., rows[:-1], :])
    assert fewer.grid == operator.grid


@pytest.mark.parametrize("name", BATCHED)
def test_some_of_its_problems_are_an_operator_of_the_same_kind(name, monkeypatch):
    operator, matrix = operator_and_matrix(name)
    forbid_the_generic_energy(monkeypatch)
    picked = select(operator, (2, 3), 1, torch.tensor([5, 0]))
    assert isinstance(picked, type(operator))
    assert_is_matrix(picked, matrix[[2, 0]])
    joint = operator.take_matrices(torch.tensor([[0, 1], [2, 2]]))
    assert_is_matrix(select(joint, (2,), 2, torch.tensor([0])), matrix[None, :2])
    assert_is_matrix(operator, matrix)

    scale, rows = torch.rand(3, matrix.shape[-1]).double(), torch.tensor([3, 1])
    wrapped = select(ScaledColumns(take_rows(operator, rows), scale), (3,), 1, torch.tensor([1]))
    assert_is_matrix(wrapped, (matrix[:, rows] * scale[:, None])[[1]])


@pytest.mark.parametrize("name", ["masks", "fourier masks", "blur"])
def test_the_direct_solve_survives_a_basis_and_a_common_scale(name):
    operator, matrix = operator_and_matrix(name)
    basis = DCTBasis(operator.grid)
    wrapped = ScaledColumns(Composed(operator, basis), torch.full((30,), 2.0).double())
    assert wrapped.row_eigenbasis(matrix.dtype) is not None
    assert_is_matrix(wrapped, 2 * matrix @ basis.to_dense(torch.float64).to(matrix.dtype))


def test_wrappers_keep_the_grid():
    operator = MaskedFourier(MASKS[0])
    weights = Diagonal(torch.ones(operator.shape[0]))
    wrappers = [Stacked(operator), Premultiplied(weights, operator), ScaledColumns(operator, torch.ones(30))]
    assert [wrapper.grid for wrapper in wrappers] == [(5, 6)] * 3
    assert as_operator(torch.ones(2, 3)).grid == ()


@pytest.mark.parametrize("name", FAMILIES)
def test_an_imager_is_copied_traced_and_moved_without_waiting(name):
    operator = CASES[name][0]().float()
    x = torch.randn(2, 3, operator.shape[1])

    def gram(operator, x):
        return operator.adjoint(operator(x)) * operator.column_energy(torch.float32)

    expected = gram(operator, x)
    assert expected.dtype == (torch.complex64 if operator.is_complex else torch.float32)
    assert_close(gram(copy.deepcopy(operator), x), expected)
    assert_close(gram(pickle.loads(pickle.dumps(operator)), x), expected)
    assert_close(torch.vmap(lambda x: gram(operator, x))(x), expected)
    with StrictDevice() as device:
        there, x = CASES[name][0]().to(DEVICE), x.to(DEVICE)
        device.waits.clear()
        found = gram(there, x)
        select(there, (2, 3), 1, torch.tensor([4], device=DEVICE))(x[0, :1])
        assert (found.device, device.waits) == (DEVICE, [])
    assert_close(found, expected)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_solver_around_an_imager_is_saved(name, tmp_path):
    operator = CASES[name][0]()
    solver = ub.BOSSAMP(operator, ub.SparseGaussian(0.3), linear="vamp", noise_variance=0.01, max_iter=2, tol=0)
    y = operator(torch.randn(3, operator.shape[1]).double())
    ub.save(solver, tmp_path / "model.safetensors")
    assert_close(ub.load(tmp_path / "model.safetensors")(y), solver(y), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["coils", "fourier masks", "radon", "color blurs"])
def test_an_imager_is_exported(name):
    operator = CASES[name][0]().float()

    class Gram(torch.nn.Sequential):
        def forward(self, x):
            return self[0].adjoint(self[0](x))

    x = torch.randn(4, 3, operator.shape[1])
    program = torch.export.export(Gram(operator), (x,), dynamic_shapes=({0: torch.export.Dim("batch")},), strict=False)
    assert_close(program.module()(x[:2]), Gram(operator)(x[:2]))


def test_flatten_takes_the_instruments_own_layout_and_then_changes_nothing():
    x = RANDOM.normal(size=(3, 5, 6))
    layouts = [
        (Mask(MASKS[0]), x),
        (Mask(MASKS, axes=2), np.where(MASKS, x, np.nan)),
        (Mask(np.arange(30) < np.array([[30], [7], [12]]), axes=1), x.reshape(3, 30)),
        (MaskedFourier(MASKS, axes=2), np.fft.fft2(x, norm="ortho")),
        (MultiCoil(MASKS, MAPS), kspace(MAPS * x[:, None])),
        (MultiCoil(MASKS[0], MAPS), kspace(MAPS * x[:, None])[..., MASKS[0]]),
        (Blur(KERNELS[0], (5, 6)), scipy.ndimage.convolve(x, KERNELS[:1], mode="wrap")),
        (Radon((5, 6), ANGLES, circle=False), np.stack([radon(each, ANGLES, circle=False) for each in x])),
    ]
    for operator, y in layouts:
        expected = operator(torch.tensor(x).flatten(1))
        assert_close(operator.flatten(y), expected, atol=1e-6, rtol=0)
        assert_close(operator.flatten(expected), expected)


@pytest.mark.parametrize(("counts", "noise"), [((50, 50, 50), {}), ((45, 60, 80), {})])
def test_a_stack_of_masks_recovers_what_a_loop_does(counts, noise):
    masks = torch.rand(3, 128).argsort() < torch.tensor(counts)[:, None]
    x = torch.randn(3, 128, dtype=torch.cdouble) * (torch.rand(3, 128).argsort() < 8)
    y = torch.fft.fft(x, norm="ortho") + 0.01 * torch.randn_like(x)
    stack = MaskedFourier(masks, axes=1)
    assert stack.orthonormal_rows == (len(set(counts)) == 1)
    options = {"linear": "vamp", "check": False, **noise}
    together = ub.recover(stack, stack.flatten(y), **options).x
    apart = [ub.recover(MaskedFourier(mask), each[mask], **options).x for mask, each in zip(masks, y, strict=True)]
    assert error_db(together, x) < error_db(torch.stack(apart), x) + 1 < -30


def test_an_ambiguous_stack_is_one_volume_and_says_so():
    masks = RANDOM.random((4, 16, 16)) < 0.5
    with pytest.warns(UserWarning, match="stack of 4 masks.*axes=2") as caught:
        assert MaskedFourier(masks).grid == (4, 16, 16)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert take_rows(Mask(masks, axes=3), torch.arange(9)).grid == (4, 16, 16)
        assert Mask(masks.T).grid == (16, 16, 4)


@pytest.mark.parametrize("name", ["coils", "blur", "open color blurs", "radon"])
def test_an_empty_batch_stays_empty(name):
    operator = CASES[name][0]()
    x = torch.zeros(0, *operator.batch_shape, operator.shape[1])
    assert operator.adjoint(operator(x)).shape == x.shape


@pytest.mark.parametrize("sides", [(3, 3), (4, 5)])
def test_the_crop_of_an_open_scene_is_what_a_sharp_lens_shows(sides):
    kernel = torch.zeros(sides)
    kernel[sides[0] // 2, sides[1] // 2] = 1
    operator = Blur(kernel, (6, 7), boundary="open")
    scene = torch.randn(operator.shape[1])
    assert_close(operator.crop(scene), operator(scene).view(6, 7))


def test_a_kernel_is_learned():
    operator = Blur(torch.nn.Parameter(torch.ones(3)), 4)
    operator(torch.tensor([1.0, 2, 3, 4]))[1].backward()
    assert_close(next(operator.parameters()).grad, torch.tensor([3.0, 2, 1]))


def test_angles_in_radians_are_pointed_out():
    with pytest.warns(UserWarning, match="radians"):
        Radon((4, 4), np.linspace(0, np.pi, 20))


@pytest.mark.filterwarnings("ignore:Radon transform")
def test_the_refusal_of_radon_and_iradon_names_the_operator():
    pair = (lambda x: radon(x, ANGLES), lambda y: iradon(y, np.array(ANGLES), filter_name=None))
    with pytest.raises(ValueError, match=r"ub.operators.Radon\(shape, angles\)"):
        as_operator(pair, torch.ones(8, 6), shape=(8, 8))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mask(MASKS, axes=4), "at most 3"),
        (lambda: Mask(MASKS[None]), "pass axes"),
        (lambda: Mask([[1, 0], [0, 0]], axes=1), "zero everywhere"),
        (lambda: Mask(MASKS, axes=2)(torch.ones(2, 30)), "one picture for each mask"),
        (lambda: Radon((4, 4, 4), ANGLES), "Slices are a batch"),
        (lambda: Radon((4, 4), 30), "list of degrees"),
        (lambda: Radon((4, 4), [0, np.nan]), "NaN"),
        (lambda: Radon((4, 4), ANGLES).flatten(np.ones((6, 4))), "swap"),
        (lambda: Radon((8, 8), ANGLES).flatten(np.ones((12, 6))), "circle=False"),
        (lambda: Radon((8, 8), ANGLES).flatten(np.ones((10, 6))), "detectors=10"),
        (lambda: Radon((8, 8), ANGLES, center=8), "from 0 to 7"),
        (lambda: Radon((8, 8), torch.nn.Parameter(torch.ones(3))), "no gradient"),
        (lambda: Radon.from_sinogram(np.ones((6, 8)), ANGLES), "swap"),
        (lambda: Blur(KERNELS[0], (5, 6), boundary="zero"), "open"),
        (lambda: Radon((10**5, 10**5), ANGLES), "GB"),
        (lambda: Blur(KERNELS[0] * 1j, (5, 6)), "real"),
        (lambda: Blur(KERNELS[0], (2, 6)), "does not fit"),
        (lambda: Blur(KERNELS[0], (5, 6), stride=2), "must divide"),
        (lambda: Blur(KERNELS[0, 0], (5, 6)), "must have 2 axes"),
        (lambda: Blur(1.0, 5), "must have 1 axes"),
        (lambda: Blur(KERNELS[0], (3, 8, 8)), "channels last"),
        (lambda: Blur(np.zeros(3), 5), "zero everywhere"),
        (lambda: Blur(KERNELS[0], (6, 6), stride=2).flatten(np.ones((6, 6))), r"must end in \(3, 3\)"),
    ],
)
def test_bad_imagers_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
