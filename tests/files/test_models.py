import json

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import Shrinker
from tests.parts import COVER, network
from tests.problems import matrix

PRIOR = ub.SparseGaussian(0.2)
MODELS = {
    "classical": lambda: ub.BOSSAMP(matrix(32, 48), PRIOR, ub.Groups(labels=list("abcd" * 12)), damping=0.2, tol=1e-2),
    "complex": lambda: network("qpsk", "equal", "vamp", operator=matrix(32, 48, dtype=torch.complex128)),
    "sparse": lambda: network("gaussian", "none", "amp", operator=torch.randn(32, 48).relu().to_sparse()),
    "fourier": lambda: network("gaussian", "none", "vamp", operator=ub.operators.SubsampledFourier(48, 32)),
    "tied": lambda: network("binary", "joint groups", "ep"),
    "learned matrix": lambda: network("gaussian", "none", "amp", operator=torch.nn.Parameter(torch.randn(32, 48))),
    "lista": lambda: ub.baselines.BlockLISTA(matrix(32, 48), ub.Groups(size=4), 3),
    "basis": lambda: ub.BOSSAMP(
        ub.operators.SubsampledDCT(48, 32),
        PRIOR,
        ub.Joint(),
        basis="db2",
        decorrelate=True,
        tune="prior",
        bands=[0, 1] * 24,
    ).unfold(2, activation_checkpointing=True),
    **{"-".join(parts): lambda parts=parts: network(*parts) for parts in COVER},
}


@pytest.mark.parametrize("name", MODELS)
def test_saving_and_loading_changes_nothing(name, tmp_path):
    model, y = MODELS[name](), torch.randn(3, 2, 32)
    ub.save(model, tmp_path / "model.safetensors")
    loaded = ub.load(tmp_path / "model.safetensors")
    assert repr(loaded) == repr(model)
    assert getattr(loaded, "activation_checkpointing", False) == (name == "basis")
    assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert_close(loaded(y), model(y), atol=0, rtol=0)


def rewritten(path, change):
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["unfolded_bossamp"])
    tensors = {name: tensor.clone() for name, tensor in safetensors.torch.load_file(path).items()}
    change(header, tensors)
    path.write_bytes(safetensors.torch.save(tensors, {"unfolded_bossamp": json.dumps(header)}))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "truncated"),
        (lambda path: torch.save({"a": torch.ones(1)}, path), "no model that ub.save wrote"),
        (lambda path: safetensors.torch.save_file({"a": torch.ones(1)}, path), "not one that ub.save wrote"),
        (lambda path: rewritten(path, lambda header, _: header.update(format=4)), "format 4.*Upgrade"),
        (lambda path: rewritten(path, lambda header, _: header["model"].update(type="os.system")), "unknown part"),
        (lambda path: rewritten(path, lambda _, tensors: tensors.pop("layers.1.raw_damping.shift")), "damaged"),
    ],
)
def test_a_bad_model_file_is_refused_with_its_cause(spoil, message, tmp_path):
    ub.save(network("gaussian", "equal", "amp"), path := tmp_path / "model.safetensors")
    spoil(path)
    with pytest.raises(ValueError, match=message):
        ub.load(path)


def test_what_is_code_is_refused_and_the_earlier_file_stays(tmp_path):
    (path := tmp_path / "model.safetensors").write_text("earlier")
    functions = ub.operators.FromFunctions(lambda x: x, lambda y: y, (4, 4))
    with pytest.raises(TypeError, match="FromFunctions is code"):
        ub.save(ub.BOSSAMP(functions, PRIOR), path)
    assert path.read_text() == "earlier"


def test_a_plain_module_comes_back_in_its_mode_and_as_frozen_as_it_was(tmp_path):
    net, y = ub.BOSSAMP(torch.randn(32, 48) / 6, Shrinker()).unfold(3), torch.randn(5, 32)
    net(y)  # This moves the statistics of its batch normalization.
    net.eval().prior.module.norm.requires_grad_(False)
    ub.save(net, tmp_path / "model.safetensors")
    loaded = ub.load(tmp_path / "model.safetensors")
    assert_close(loaded(y), net(y), atol=0, rtol=0)
    assert [each.requires_grad for each in loaded.parameters()] == [each.requires_grad for each in net.parameters()]


def test_a_loaded_classical_solver_can_still_be_unfolded_and_trained(tmp_path):
    ub.save(ub.BOSSAMP(torch.randn(32, 48), Shrinker()), tmp_path / "model.safetensors")
    assert ub.load(tmp_path / "model.safetensors").unfold(2).prior.module.threshold.requires_grad
