"""Masks, masked spectra and block cameras, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from unfolded_bossamp import operators
from unfolded_bossamp.operators import Blocks, Mask, MaskedFourier
from unfolded_bossamp.operators.rows import take_rows

RANDOM = np.random.default_rng(0)
LINE, PLANE, VOLUME = (RANDOM.random(shape) < 0.6 for shape in [(15,), (5, 6), (3, 4, 3)])
PHI = RANDOM.normal(size=(3, 4))
WIDE = RANDOM.normal(size=(2, 6)) + 1j * RANDOM.normal(size=(2, 6))


def spectrum(x):
    return np.fft.fftn(x, norm="ortho")


def camera(phi, x, tall, wide):
    measured = []
    for plane in np.moveaxis(np.atleast_3d(x), -1, 0):
        padded = np.pad(plane, ((0, tall), (0, wide)))
        for top in range(0, plane.shape[0], tall):
            for left in range(0, plane.shape[1], wide):
                measured.append(phi @ padded[top : top + tall, left : left + wide].ravel())
    return np.concatenate(measured)


CASES = {
    "line mask": (lambda: Mask(LINE.tolist()), lambda x: x[LINE]),
    "8-bit mask": (lambda: Mask(PLANE.astype("uint8") * 255), lambda x: x[PLANE]),
    "volume mask": (lambda: Mask(torch.tensor(VOLUME).float()), lambda x: x[VOLUME]),
    "fourier": (lambda: MaskedFourier(PLANE), lambda x: spectrum(x)[PLANE]),
    "centered": (lambda: MaskedFourier(VOLUME, centered=True), lambda x: np.fft.fftshift(spectrum(x))[VOLUME]),
    "even blocks": (lambda: Blocks(PHI, (4, 6)), lambda x: camera(PHI, x, 2, 2)),
    "odd color blocks": (lambda: Blocks(WIDE, (5, 4, 3), (2, 3)), lambda x: camera(WIDE, x, 2, 3)),
    "line blocks": (lambda: Blocks(PHI, 10), lambda x: camera(PHI, x[None], 1, 4)),
}


@pytest.fixture(params=CASES)
def case(request):
    make, reference = CASES[request.param]
    operator = make()
    columns = [reference(unit.reshape(operator.grid)) for unit in np.eye(operator.shape[1])]
    return operator, torch.tensor(np.stack(columns, 1))


def assert_is_matrix(operator, matrix):
    x, y = (torch.randn(2, 3, side, dtype=matrix.dtype) for side in matrix.shape[::-1])
    assert_close(operator(x), x @ matrix.T)
    assert_close(operator.adjoint(y), y @ matrix.conj())
    assert_close(operator.column_energy(torch.float64), matrix.abs().square().sum(0))
    assert operator.orthonormal_rows == np.allclose(matrix.numpy() @ matrix.numpy().conj().T, np.eye(len(matrix)))


def test_a_picture_operator_is_its_matrix(case):
    operator, matrix = case
    assert_is_matrix(operator, matrix)
    x = torch.randn(matrix.shape[1], dtype=matrix.dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: operator.adjoint(operator(x)), x, fast_mode=True)


def test_a_picture_operator_is_traced(case):
    operator, matrix = case
    x = torch.randn(2, matrix.shape[1], dtype=matrix.dtype)

    def gram(x):
        return operator.adjoint(operator(x)) * operator.column_energy(torch.float64)

    torch.compiler.reset()
    assert_close(torch.compile(gram, fullgraph=True, backend="eager")(x), gram(x))
    assert_close(torch.vmap(gram)(x), gram(x))
    operator.to("meta")
    assert gram(x.to("meta")).shape == x.shape


@pytest.mark.parametrize("rows", [[0, 2, 5], [5, 0, 2]])
def test_rows_are_taken_from_a_picture_operator(case, rows):
    operator, matrix = case
    assert_is_matrix(take_rows(operator, torch.tensor(rows)), matrix[rows])


@pytest.mark.parametrize(
    ("operator", "kind"),
    [
        (operators.Dense(WIDE.T), "Dense"),
        (operators.Sparse(scipy.sparse.coo_array(WIDE.T)), "Sparse"),
        (operators.SubsampledDCT(9, 6), "SubsampledDCT"),
        (operators.SubsampledFourier(9, 6), "SubsampledFourier"),
        (operators.Composed(Mask(PLANE), operators.DCTBasis((5, 6))), "Composed"),
        (operators.DCTBasis(7), "Rows"),
    ],
)
def test_taking_rows_keeps_the_kind(operator, kind):
    fewer = take_rows(operator, torch.tensor([4, 1, 2]))
    assert type(fewer).__name__ == kind
    assert_is_matrix(fewer, operator.to_dense(torch.float64)[[4, 1, 2]])


def test_a_loaded_mask_takes_effect():
    operator, x = Mask([1, 0, 1]), torch.arange(3.0)
    operator.load_state_dict({"mask": torch.tensor([False, True, True])})
    assert operator(x).tolist() == [1, 2]
    with pytest.raises(ValueError, match="loaded mask keeps 3"):
        operator.load_state_dict(Mask([1, 1, 1]).state_dict())


def test_phi_is_learned_and_the_padding_is_zero():
    phi = torch.nn.Parameter(torch.ones(1, 4))
    operator = Blocks(phi, (1, 3))
    assert operator.cut(torch.tensor([1.0, 2, 3])).tolist() == [[1, 2, 0, 0], [3, 0, 0, 0]]
    operator(torch.tensor([1.0, 2, 3])).sum().backward()
    assert next(operator.parameters()) is phi
    assert phi.grad.tolist() == [[4, 2, 0, 0]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mask([0, 0]), "zero everywhere"),
        (lambda: Mask([0, 3, 7]), "no weights or indices"),
        (lambda: Mask([1, np.nan]), "must hold only"),
        (lambda: Mask(np.ones((2, 2, 2, 2))), "one, two or three"),
        (lambda: MaskedFourier(PLANE, "yes"), "True or False"),
        (lambda: Blocks(WIDE, (8, 8)), "no square block"),
        (lambda: Blocks(PHI, (8, 8), 3), "phi's 4 columns"),
        (lambda: Blocks(PHI[None], (8, 8)), "one matrix"),
        (lambda: Blocks(np.ones((2, 16)), (3, 8, 8)), "channels last"),
        (lambda: Blocks(PHI, (4, 4)).join(torch.ones(3, 4)), "join takes"),
        (lambda: take_rows(Mask(LINE), torch.tensor([1, 1])), "distinct"),
    ],
)
def test_bad_picture_operators_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
