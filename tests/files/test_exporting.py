import os

import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import Shrinker
from tests.parts import SOLVERS, measurements, network, nudged
from unfolded_bossamp.files import exporting
from unfolded_bossamp.operators import FromFunctions


def convolutional(operator):
    return nudged(ub.BOSSAMP(operator, ub.Convolutional(width=4, depth=1), linear="proximal").unfold(2))


def unfolded(name):
    return nudged(SOLVERS[name]().unfold(2))


def vamp_around_a_context():
    solver = ub.BOSSAMP(torch.randn(32, 48) / 6, ub.Context(48, width=8), linear="vamp", noise_variance=1e-3)
    return nudged(solver.unfold(2))


MASK = (torch.arange(48) % 3 > 0).view(6, 8)

# The rows of the table in docs/pipelines.md, at a depth of two: the layers then share parts, and pass on their state.
# An ONNX file is made from the program that a .pt2 file holds, so most rows are taken only to that longer end.
CASES = {
    "amp, joint overlapping groups": (".onnx", lambda: network("binary", "joint overlapping", "amp")),
    "amp, labels": (".onnx", lambda: network("nonnegative", "labels", "amp")),
    "amp, a likelihood": (
        ".onnx",
        lambda: network("centered", "equal", "amp", likelihood=ub.Missing(0.2), noise_variance=0.01),
    ),
    "vamp, a neighborhood": (".onnx", lambda: network("mixture", "neighborhood", "vamp")),
    "vamp, a context": (".onnx", vamp_around_a_context),
    "annealed, the picture context": (".onnx", lambda: unfolded("color annealed")),
    "proximal, convolutional": (".onnx", lambda: convolutional(ub.operators.Mask(MASK))),
    "a plain module": (".onnx", lambda: ub.BOSSAMP(torch.randn(32, 48) / 6, Shrinker()).unfold(2)),
    "proximal, complex": (".pt2", lambda: convolutional(ub.operators.MaskedFourier(MASK))),
    "ep, complex": (".pt2", lambda: network("qpsk", "overlapping", "ep")),
    "custom, decorrelate": (".pt2", lambda: network("custom", "joint groups", "vamp", decorrelate=True)),
}


# Each case takes ten seconds or more, so by default only these run.
ALWAYS = ("vamp, a neighborhood", "proximal, convolutional", "ep, complex")


@pytest.mark.parametrize("name", CASES)
def test_an_exported_model_equals_the_original_at_any_batch_size(name, tmp_path):
    if name not in ALWAYS and not os.environ.get("BOSSAMP_ALL_EXPORTS"):
        pytest.skip("set BOSSAMP_ALL_EXPORTS=1, or run make test-exports")
    suffix, make = CASES[name]
    net, path = make().eval(), tmp_path / f"model{suffix}"
    is_joint = isinstance(net.structure, ub.Joint)
    ub.export(net, path, blocks=2 if is_joint else None)
    y = measurements(net, 11) if is_joint else measurements(net, 11)[:, 0].contiguous()
    if suffix == ".pt2":
        found = torch.export.load(path).module()(y.to(net(y).dtype))
    else:
        found = torch.from_numpy(onnxruntime.InferenceSession(str(path)).run(["x"], {"y": y.numpy()})[0])
    assert_close(found, net(y), atol=2e-3, rtol=1e-3)
    assert list(tmp_path.iterdir()) == [path]


def test_plain_torch_export_gives_the_program_of_layers_that_share_their_denoiser():
    net = vamp_around_a_context()
    program = torch.export.export(net, (torch.randn(3, 32),))
    y = torch.randn(3, 32)
    assert_close(program.module()(y), net(y), atol=1e-4, rtol=1e-3)


def test_a_network_without_an_operator_is_exported_with_the_one_that_is_given(tmp_path):
    net, camera = convolutional(None), ub.operators.Blocks(torch.randn(8, 12) / 3, (6, 8), (3, 4))
    ub.export(net, path := tmp_path / "model.pt2", operator=camera, noise_variance=0.1)
    y = torch.randn(2, 32)
    assert_close(torch.export.load(path).module()(y), net(y, camera, noise_variance=0.1), atol=1e-4, rtol=1e-3)
    assert net.operator is None


def test_what_was_prepared_is_exported_as_constants(tmp_path):
    A, covariance = torch.nn.Parameter(torch.randn(32, 48) / 6), torch.eye(32) + 0.1
    options = {"linear": "vamp", "noise_variance": 0.01, "noise_covariance": covariance, "intercept": True}
    ub.export(ub.BOSSAMP(A, ub.SparseGaussian(0.2), **options).unfold(1), path := tmp_path / "model.pt2")
    assert not {"linalg_svd", "linalg_eigh"} & {node.name for node in torch.export.load(path).graph.nodes}


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ub.BOSSAMP(torch.eye(4), ub.SparseBinary(0.1)), "tolerance"),
        (lambda: ub.BOSSAMP(None, ub.SparseBinary(0.1)).unfold(2), "operator"),
        (lambda: network("gaussian", "none", "amp", operator=torch.randn(3, 32, 48)), "not a stack"),
        (
            lambda: network("gaussian", "none", "amp", operator=FromFunctions(torch.clone, torch.clone, (4, 4))),
            "Python",
        ),
        (lambda: network("gaussian", "joint", "amp"), "blocks"),
        (lambda: ub.BOSSAMP(torch.eye(4), None, linear="sbl", tune="noise").unfold(2), 'linear="sbl"'),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(make, message, suffix, tmp_path):
    with pytest.raises(ValueError, match=message):
        ub.export(make(), tmp_path / f"model{suffix}")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: network("gaussian", "none", "ep"), 'linear="ep"'),
        (lambda: network("qpsk", "none", "amp"), "complex"),
        (lambda: network("custom", "none", "amp"), "SparseCustom"),
        (lambda: network("gaussian", "joint", "amp", decorrelate=True), "decorrelate"),
        (lambda: SOLVERS["real"]().unfold(2), "complex"),
    ],
)
def test_what_onnx_cannot_hold_is_refused_by_name(make, message, tmp_path):
    with pytest.raises(ValueError, match=f"ONNX cannot hold.*{message}"):
        ub.export(make(), tmp_path / "model.onnx")


def test_an_export_that_computes_something_else_is_not_written(tmp_path, monkeypatch):
    def wrong_for_one_signal(program, path):
        return lambda y: (1.01 if len(y) == 1 else 1) * program.module()(y)

    monkeypatch.setitem(exporting._WRITERS, ".pt2", wrong_for_one_signal)
    with pytest.raises(ValueError, match="differs from the original"):
        ub.export(network("gaussian", "none", "amp", layers=1), tmp_path / "model.pt2")
    assert not list(tmp_path.iterdir())


def test_a_module_that_needs_more_than_y_is_refused_with_a_remedy_that_works(tmp_path):
    class Adjoint(torch.nn.Module):
        def forward(self, y, A):
            return y @ A

    class Holding(torch.nn.Module):
        def __init__(self, net, A):
            super().__init__()
            self.net = net
            self.register_buffer("A", A)

        def forward(self, y):
            return self.net(y, self.A)

    A = torch.randn(8, 12)
    with pytest.raises(ValueError, match="takes y alone, and Adjoint needs more.*'A'.*buffers"):
        ub.export(Adjoint(), tmp_path / "net.pt2", operator=A)
    assert ub.export(Holding(Adjoint(), A), tmp_path / "net.pt2", operator=A) < 1e-6
