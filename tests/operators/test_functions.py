"""Operators from users' functions and from other libraries' objects."""

import pickle
import warnings

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

from unfolded_bossamp.operators import Composed, DCTBasis, FromFunctions, as_operator, base
from unfolded_bossamp.operators.composed import Stacked

RANDOM = np.random.default_rng(0)
SHAPE = (4, 6)
MASK = RANDOM.random(SHAPE) < 0.5
FOURIER = np.kron(*(np.fft.fft(np.eye(side), norm="ortho") for side in SHAPE))
ZERO_FILLED = torch.tensor(FOURIER * MASK.reshape(-1, 1))


def k_space(library, real):
    mask = library.asarray(MASK)

    def adjoint(y):
        x = library.fft.ifft2(mask * y, norm="ortho")
        return x.real if real else x

    return lambda x: mask * library.fft.fft2(x, norm="ortho"), adjoint


@pytest.mark.parametrize("y_shape", [(24,), (3, 24), SHAPE, (3, *SHAPE)])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("library", [np, torch])
def test_functions_on_images_are_their_matrix(library, real, y_shape):
    y = torch.randn(y_shape, dtype=torch.complex128)
    operator = as_operator(k_space(library, real), y, shape=SHAPE)
    assert (operator.real_domain, operator.is_complex, operator.measurement_shape) == (real, True, SHAPE)
    flat = operator.flatten(y)
    back = flat @ ZERO_FILLED.conj()
    assert_close(flat, y.reshape(-1, 24).squeeze(0))
    assert_close(operator.adjoint(flat), back.real if real else back)
    assert_close(operator.to_dense(torch.float64), ZERO_FILLED)
    assert_close(operator.column_energy(torch.float64), torch.full((24,), MASK.mean(), dtype=torch.float64))
    x = torch.randn(24, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: operator.adjoint(operator(x)), x, fast_mode=True)


def test_a_real_domain_survives_a_basis_stacking_and_probes(monkeypatch):
    operator = as_operator(k_space(np, True), torch.ones(24), shape=SHAPE)
    composed, matrix = (
        Composed(operator, DCTBasis(SHAPE)),
        ZERO_FILLED @ DCTBasis(SHAPE).to_dense(torch.float64).cdouble(),
    )
    assert_close(composed.to_dense(torch.float64), matrix)
    assert_close(Stacked(composed).to_dense(torch.float64), torch.cat([matrix.real, matrix.imag]))
    monkeypatch.setattr(base, "_MOST_ENTRIES_VISITED", 0)
    assert operator.column_energy().mean().item() == pytest.approx(MASK.mean())
    with pytest.raises(ValueError, match="only a real basis"):
        Composed(operator, FOURIER)


def test_a_wrong_real_adjoint_is_caught():
    with pytest.raises(ValueError, match="adjoint is wrong"):
        FromFunctions(FOURIER.dot, lambda y: (FOURIER.T @ y).real, (24, 24))


@pytest.mark.parametrize("shape", [SHAPE, None])
def test_functions_between_images_and_vectors_work(shape):
    matrix = RANDOM.normal(size=(5, 24))
    for pair in (lambda x: matrix @ x.ravel(), lambda y: (y @ matrix).reshape(SHAPE)), (matrix.dot, matrix.T.dot):
        assert_close(as_operator(pair, torch.ones(5), shape=shape).to_dense(), torch.tensor(matrix))


def test_functions_that_take_any_shape_follow_y_and_say_so():
    def blur(x):
        return scipy.ndimage.gaussian_filter(x, 1.0, mode="wrap")

    x = RANDOM.normal(size=SHAPE)
    np.testing.assert_allclose(as_operator((blur, blur), x, shape=SHAPE)(x.ravel()), blur(x).ravel())
    with pytest.warns(UserWarning, match="since y is flat"):
        np.testing.assert_allclose(as_operator((blur, blur), x.ravel(), shape=SHAPE)(x.ravel()), blur(x.ravel()))


@pytest.mark.parametrize(("y", "shape", "message"), [(SHAPE, None, "pass shape"), ((7,), SHAPE, "but y has shape")])
def test_functions_that_fit_neither_way_are_named(y, shape, message):
    with pytest.raises(ValueError, match=message):
        as_operator(k_space(np, False), torch.ones(y), shape=shape)


@pytest.mark.parametrize(
    "use", [lambda A: A(torch.ones(4)), lambda A: A.adjoint(torch.ones(3)), lambda A: A.to_dense()]
)
def test_a_parameter_in_a_closure_gets_its_gradient_through_what_is_remembered(use):
    weight = torch.nn.Parameter(torch.randn(3, 4))
    with torch.no_grad():
        operator = FromFunctions(lambda x: x @ weight.T, lambda y: y @ weight, (3, 4))
    composed = Composed(operator, torch.eye(4))
    composed.remembered("use", lambda: use(composed)).sum().backward()
    assert_close(weight.grad, torch.ones(3, 4))
    energy = operator.remembered("energy", operator.column_energy)
    assert_close(torch.autograd.grad(energy.sum(), weight)[0], 2 * weight.detach())
    assert not operator.state_dict()


@pytest.mark.parametrize("n", [8, 9])
@pytest.mark.parametrize("engine", ["numpy", "scipy"])
def test_the_real_fft_of_pylops_has_a_real_domain(n, engine):
    fft = pylops.signalprocessing.FFT(n, real=True, engine=engine)
    for given in (fft, pylops.Restriction(n // 2 + 1, [0, 2, 3], dtype="complex128") @ fft):
        operator = as_operator(given)
        assert operator.real_domain
        assert_close(operator.to_dense(), torch.tensor(np.stack([given @ unit for unit in np.eye(n)], 1)))


def test_a_missing_rmatvec_is_named():
    with pytest.raises(TypeError, match="has no rmatvec"):
        as_operator(scipy.sparse.linalg.LinearOperator((24, 24), matvec=FOURIER.dot))


@pytest.mark.parametrize("wrap", [scipy.sparse.linalg.aslinearoperator, pylops.MatrixMult])
def test_a_wrapped_linear_operator_pickles(wrap):
    matrix = RANDOM.normal(size=(3, 5))
    assert_close(pickle.loads(pickle.dumps(as_operator(wrap(matrix)))).to_dense(), torch.tensor(matrix))


def test_trying_numpy_functions_and_sparse_products_neither_warns_nor_changes_the_filters(monkeypatch):
    matrix = RANDOM.normal(size=(5, 24))
    with warnings.catch_warnings(action="error"):
        monkeypatch.setattr(warnings, "catch_warnings", None)  # It is not thread-safe.
        as_operator((matrix.dot, matrix.T.dot), torch.ones(5), shape=SHAPE)
        as_operator(scipy.sparse.csr_array(matrix))(torch.ones(24))
        monkeypatch.undo()
