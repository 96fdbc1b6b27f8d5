import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import PRIORS


@pytest.mark.parametrize("name", ["binary", "gaussian", "discrete", "nonnegative"])
def test_fit_finds_the_parameters_of_samples(name):
    prior = PRIORS[name]
    assert_close(type(prior).fit(prior.sample((500, 200))).state_dict(), prior.state_dict(), atol=0.06, rtol=0)


def test_fit_separates_the_components_of_a_mixture():
    found = ub.SparseMixture.fit(ub.SparseMixture(0.5, [1, 3], [0.2, 1], [-3, 2]).sample((100, 200)), components=2)
    expected = torch.tensor([[0.25, 0.75], [0.2, 1], [-3, 2]], dtype=torch.float64)
    assert_close(torch.stack([found.weights, found.variances, found.means]), expected, atol=0.06, rtol=0)


@pytest.mark.parametrize("kind", [ub.SparseGaussian, ub.SparseMixture, ub.SparseNonnegative, ub.SparseDiscrete])
def test_a_fit_per_entry_survives_entries_that_never_vary(kind):
    x = torch.stack([torch.zeros(400), torch.ones(400), 2.0 * (torch.arange(400) < 100)], -1)
    prior = kind.fit(x, per_entry=True)
    assert_close(prior.density, torch.tensor([0, 1, 0.25], dtype=torch.float64), atol=0.002, rtol=0)
    assert_close(prior.denoise(x, 1e-6).mean, x, atol=0.01, rtol=0)


def test_a_float64_solver_holds_its_parameters_unrounded():
    assert ub.BOSSAMP(torch.eye(2).double(), ub.SparseGaussian(0.1)).prior.density.item() == 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ub.SparseGaussian(1.5), "density must be above 0 and at most 1"),
        (lambda: ub.SparseGaussian(0.1, variance=0), "variance must be positive"),
        (lambda: ub.SparseGaussian(float("nan")), "NaN"),
        (lambda: ub.SparseGaussian("0.1"), "not str"),
        (lambda: ub.SparseMixture(0.1, [1, 1], [1, 2, 3]), "2 weights, 3 variances"),
        (lambda: ub.SparseDiscrete(0.1, [0, 1]), "leave 0 out"),
        (lambda: ub.SparseCustom(0.1, torch.distributions.Normal(torch.zeros(3), 1)), "must be scalar"),
        (lambda: ub.SparseGaussian.fit(torch.zeros(3, 4)), "nothing to fit"),
        (lambda: ub.SparseNonnegative.fit([[-1.0, 1.0]]), "negative"),
        (lambda: setattr(ub.SparseBinary(0.1), "density", 0.2), "read-only"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        make()
