import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import matrix, small
from unfolded_bossamp.files import descriptions


class Shrinking(ub.Denoiser):
    """The posterior mean under a Gaussian prior."""

    def __init__(self, variance, shift):
        super().__init__()
        self.variance, self.shift, self.gain = variance, shift, torch.nn.Parameter(torch.ones(()))

    def forward(self, u, noise):
        return self.gain * self.variance / (self.variance + noise) * u + self.shift


@pytest.mark.parametrize("linear", ["amp", ub.stages.VAMP(measured=False), "ep"], ids=["amp", "vamp", "ep"])
def test_a_denoiser_with_only_an_estimate_gets_its_onsager_term(linear):
    A, y = matrix(30, 60), torch.randn(4, 30, dtype=torch.float64)
    denoiser = Shrinking(2.0, 0.0)
    assert_close(denoiser.denoise(y, torch.tensor([0.5]).double()).variance, torch.full_like(y, 0.4))
    own, built_in = (
        ub.BOSSAMP(A, part, linear=linear, noise_variance=0.5, tol=1e-9)(y)
        for part in (denoiser, ub.SparseGaussian(1 - 1e-12, 2.0))
    )
    assert_close(own, built_in, atol=0.1 if linear == "ep" else 1e-6, rtol=0)  # EP would want a slope for each entry.


def test_the_layers_have_one_denoiser_and_their_own_scales():
    net = ub.BOSSAMP(matrix(30, 60), given := Shrinking(2.0, 0.0)).unfold(4)
    assert len({id(layer.denoiser) for layer in net.layers} - {id(given)}) == 1
    assert sum(parameter.numel() for parameter in net.parameters() if parameter.requires_grad) == 1 + 4 * 3


def test_a_registered_part_is_saved_and_loads_only_where_it_is_registered(tmp_path, monkeypatch):
    (A, _, y), path = small(), tmp_path / "model.safetensors"
    net = ub.BOSSAMP(A, Shrinking(2.0, torch.randn(96))).unfold(3)
    torch.nn.init.constant_(net.prior.gain, 0.7)
    with pytest.raises(TypeError, match="Shrinking is code.*ub.register"):
        ub.save(net, path)
    with monkeypatch.context() as patch:
        patch.setattr(descriptions, "_KINDS", dict(descriptions._KINDS))
        ub.register(Shrinking)
        ub.save(net, path)
        assert_close(ub.load(path)(y), net(y), atol=0, rtol=0)
    with pytest.raises(ValueError, match="holds a 'Shrinking'.*ub.register"):
        ub.load(path)


def test_a_priors_parameters_may_have_everyday_names():
    class Named(ub.SparseBinary):
        def __init__(self):
            super().__init__(0.1)
            for name in ("width", "check", "moments", "value", "names", "axes"):
                self.add_parameter(name, 2.0, "positive")

    assert all(getattr(Named(), name) == 2 for name in ("width", "check", "moments", "value", "names", "axes"))


def test_a_denoiser_takes_no_structure():
    with pytest.raises(ValueError, match="whole prior"):
        ub.BOSSAMP(None, Shrinking(1.0, 0.0), ub.Groups(size=2))
