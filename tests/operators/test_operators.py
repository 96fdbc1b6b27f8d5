import numpy as np
import pylops
import pytest
import pywt
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

from unfolded_bossamp import operators
from unfolded_bossamp.operators import base

RANDOM = np.random.default_rng(0)
REAL = RANDOM.normal(size=(6, 9)) * (RANDOM.random((6, 9)) < 0.5)
COMPLEX = REAL + 1j * np.roll(REAL, 1)
SQUARE = RANDOM.normal(size=(9, 9))
ROWS = [7, 0, 3, 4]


def dct_matrix(n):
    return scipy.fft.dct(np.eye(n), norm="ortho", axis=0)


def torch_functions(matrix):
    A = torch.tensor(matrix)
    return operators.FromFunctions(lambda x: x @ A.T, lambda y: y @ A.conj(), A.shape)


CASES = {
    "dense": (lambda: COMPLEX, COMPLEX),
    "scipy sparse": (lambda: scipy.sparse.csc_array(COMPLEX), COMPLEX),
    "torch sparse": (lambda: torch.tensor(REAL).to_sparse(), REAL),
    "odd dct": (lambda: operators.SubsampledDCT(9, rows=ROWS), dct_matrix(9)[ROWS]),
    "even dct": (lambda: operators.SubsampledDCT(8, rows=ROWS), dct_matrix(8)[ROWS]),
    "fourier": (lambda: operators.SubsampledFourier(9, rows=ROWS), np.fft.fft(np.eye(9), norm="ortho")[ROWS]),
    "torch functions": (lambda: torch_functions(COMPLEX), COMPLEX),
    "numpy functions": (lambda: operators.FromFunctions(REAL.dot, REAL.T.dot, (6, 9)), REAL),
    "scipy operator": (lambda: scipy.sparse.linalg.aslinearoperator(COMPLEX), COMPLEX),
    "pylops": (lambda: pylops.Restriction(9, ROWS) @ pylops.Diagonal(SQUARE[0]), np.diag(SQUARE[0])[ROWS]),
    "2-D dct basis": (lambda: operators.DCTBasis((3, 4)), np.kron(dct_matrix(3), dct_matrix(4)).T),
    "matrix basis": (lambda: operators.Composed(COMPLEX, SQUARE), COMPLEX @ SQUARE),
    "sparse and dct": (
        lambda: operators.Composed(scipy.sparse.coo_array(REAL), operators.DCTBasis(9)),
        REAL @ dct_matrix(9).T,
    ),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", CASES)
def test_an_operator_is_its_matrix(name, dtype):
    operator, matrix = operators.as_operator(CASES[name][0]()), torch.tensor(CASES[name][1])
    x, y = (torch.randn(2, 3, side, dtype=dtype) for side in matrix.shape[::-1])
    wide = matrix.to(torch.complex128)
    assert_close(operator(x).to(wide), x.to(wide) @ wide.T)
    assert_close(operator.adjoint(y).to(wide), y.to(wide) @ wide.conj())
    assert_close(operator.to_dense(torch.float64), matrix)
    assert_close(operator.column_energy(torch.float64), matrix.abs().square().sum(0))
    assert torch.autograd.gradcheck(operator, x.to(wide if operator.is_complex else x).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", ["haar", "db4", "coif1"])
@pytest.mark.parametrize("shape", [(64,), (32, 64)])
def test_wavelets_are_those_of_pywavelets(name, shape):
    signal = RANDOM.normal(size=shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(signal, name, "periodization", level=2))
    basis = operators.WaveletBasis(name, shape, levels=2)
    np.testing.assert_allclose(basis.adjoint(signal.ravel()), expected.ravel(), atol=1e-10)
    np.testing.assert_allclose(basis(expected.ravel()), signal.ravel(), atol=1e-10)


def test_wavelets_on_odd_sides_stay_orthonormal():
    matrix = operators.WaveletBasis("db2", (13, 7), levels=2).to_dense(torch.float64)
    assert_close(matrix @ matrix.T, torch.eye(91, dtype=torch.float64))


@pytest.mark.parametrize(("name", "levels"), [("haar", 5), ("db4", 3)])
@pytest.mark.parametrize(("shape", "axis"), [((1, 64, 64), 0), ((3, 64, 64), 0), ((64, 64, 3), 2)])
def test_channels_do_not_cut_the_wavelet_levels_short(name, levels, shape, axis):
    signal, basis = RANDOM.normal(size=shape), operators.WaveletBasis(name, shape)
    plane = [other for other in range(3) if other != axis]
    apart, _ = pywt.coeffs_to_array(pywt.wavedecn(signal, name, "periodization", levels, plane), axes=plane)
    found = basis.adjoint(signal.ravel())
    # The channels are mixed by an orthonormal map, which keeps the energy at each place.
    np.testing.assert_allclose(found.view(shape).square().sum(axis), (apart**2).sum(axis), atol=1e-9)
    np.testing.assert_allclose(basis(found), signal.ravel(), atol=1e-10)
    flat = operators.WaveletBasis(name, (64, 64)).octaves().view(64, 64, 1)
    assert (basis.octaves().view(shape).movedim(axis, -1) == flat).all()


def test_levels_that_fit_every_axis_split_every_axis():
    signal = RANDOM.normal(size=(2, 16, 16))
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(signal, "haar", "periodization", level=1))
    np.testing.assert_allclose(
        operators.WaveletBasis("haar", signal.shape, 1).adjoint(signal.ravel()), expected.ravel()
    )


def test_octaves_are_the_wavelet_bands():
    assert operators.WaveletBasis("haar", 16).octaves().bincount().tolist() == [1, 1, 2, 4, 8]


@pytest.mark.parametrize("adjoint", [COMPLEX.T, 1.01 * COMPLEX.conj().T, np.linalg.pinv(COMPLEX)])
def test_a_wrong_adjoint_is_caught_and_named(adjoint):
    with pytest.raises(ValueError, match="adjoint is wrong: the dot test"):
        operators.FromFunctions(COMPLEX.dot, adjoint.dot, (6, 9))


def test_column_energies_of_a_huge_operator_are_estimated(monkeypatch):
    monkeypatch.setattr(base, "_MOST_ENTRIES_VISITED", 0)
    unit = RANDOM.normal(size=(100, 400)) / 10
    scale = np.logspace(-2, 2, 400)
    assert_close(torch_functions(unit).column_energy(), torch.ones(400).double(), atol=0.1, rtol=0)
    assert np.abs(np.log(torch_functions(unit * scale).column_energy().numpy() / scale**2)).mean() < 0.3


def test_the_column_energies_of_a_large_matrix_are_summed_in_parts():
    matrix = RANDOM.normal(size=(2, 601, 1000))
    np.testing.assert_allclose(operators.Dense(matrix).column_energy(), np.linalg.norm(matrix, axis=1) ** 2)


def test_a_huge_sparse_matrix_stays_sparse():
    operator = operators.as_operator(scipy.sparse.eye_array(200_000, 500_000))
    assert operator(torch.ones(500_000)).sum() == operator.column_energy().sum() == 200_000
    with pytest.raises(ValueError, match="over the limit"):
        operator.to_dense()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: operators.SubsampledDCT(10, 20), r"order is \(n, m\)"),
        (lambda: operators.SubsampledDCT(10, rows=[1, 10]), "from 0 to 9"),
        (lambda: operators.SubsampledDCT(10, 5)(torch.ones(5)), "takes 10 entries"),
        (lambda: operators.WaveletBasis("bior2.2", 64), "no orthogonal wavelet"),
        (lambda: operators.Composed(REAL, REAL), "one row an entry"),
        (lambda: operators.FromFunctions(REAL.dot, REAL.T.dot, (9, 6)), "took neither"),
        (lambda: operators.as_operator(REAL.dot), "needs its adjoint"),
        (lambda: operators.as_operator("A.npy"), "not str"),
    ],
)
def test_bad_operators_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
