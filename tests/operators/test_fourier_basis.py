import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure
from unfolded_bossamp.operators import FourierBasis
from unfolded_bossamp.operators.bases import as_basis


@pytest.mark.parametrize("shape", [1, 7, 8, (4, 6), (3, 4, 5)])
@pytest.mark.parametrize("real", [True, False])
def test_the_basis_is_unitary(shape, real):
    basis = FourierBasis(shape, real)
    columns = basis(torch.eye(basis.shape[1]).double()).T
    assert columns.is_complex() != real
    assert_close(columns, basis.to_dense(torch.float64))
    assert_close(columns.mH @ columns, torch.eye(len(columns), dtype=columns.dtype))


def test_the_real_form_holds_a_cosine_at_k_and_a_sine_at_minus_k():
    rows, columns = np.mgrid[:6, :8]
    angle = 2 * np.pi * (rows / 6 + 3 * columns / 8)
    expected = np.zeros((6, 8))
    expected[0, 0], expected[1, 3], expected[-1, -3] = 5 * 48**0.5, 2 * 24**0.5, 3 * 24**0.5
    found = FourierBasis((6, 8)).adjoint((5 + 2 * np.cos(angle) + 3 * np.sin(angle)).ravel())
    assert_close(found, torch.tensor(expected).flatten())


@pytest.mark.parametrize(("is_complex", "places"), [(False, [3, 13]), (True, [3])])
def test_a_complex_tone_is_sparse(is_complex, places):
    coefficients = as_basis("fourier", 16, is_complex=is_complex).adjoint(np.exp(2j * np.pi * 3 / 16 * np.arange(16)))
    assert (coefficients.abs() > 1e-9).nonzero().flatten().tolist() == places


def test_opposite_frequencies_share_an_octave():
    assert FourierBasis(16).octaves().tolist() == [0, 1, 2, 2, 3, 3, 3, 3, 4, 3, 3, 3, 3, 2, 2, 1]


def test_real_tones_come_back_real_from_a_solver_that_can_be_saved(tmp_path):
    time = torch.arange(256).double() / 256
    x = sum(torch.cos(2 * torch.pi * frequency * time + frequency) for frequency in (5, 31, 77))
    A = matrix(60, 256)
    y = measure(A, x)[0]
    result = ub.recover(A, y, basis="fourier")
    assert not result.x.is_complex()
    assert error_db(result.x, x) < -30
    ub.save(result.solver, tmp_path / "model.safetensors")
    assert_close(ub.load(tmp_path / "model.safetensors")(y), result.solver(y))
