import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import SOLVERS, network
from unfolded_bossamp.files import exporting


@pytest.mark.parametrize(
    ("suffix", "parts", "layers"),
    [
        (".pt2", ("qpsk", "overlapping", "ep"), 2),
        (".pt2", ("custom", "joint groups", "vamp"), 1),
        (".onnx", ("mixture", "neighborhood", "vamp"), 2),
        (".onnx", ("nonnegative", "labels", "amp"), 1),
        (".onnx", ("centered", "equal", "amp"), 1),
        (".onnx", ("binary", "joint overlapping", "amp"), 2),
    ],
)
def test_an_exported_model_equals_the_original_at_any_batch_size(suffix, parts, layers, tmp_path):
    net = network(*parts, layers, schedule="immediate" if layers == 1 else "paper")  # The group update must reach x.
    path, blocks = tmp_path / f"model{suffix}", 2 if "joint" in parts[1] else None
    ub.export(net, path, blocks=blocks)
    y = torch.randn(11, *([blocks] if blocks else []), 32)
    if suffix == ".pt2":
        found = torch.export.load(path).module()(y.to(net(y).dtype))
    else:
        found = torch.from_numpy(onnxruntime.InferenceSession(str(path)).run(["x"], {"y": y.numpy()})[0])
    assert_close(found, net(y), atol=2e-3, rtol=1e-3)
    assert list(tmp_path.iterdir()) == [path]


def test_what_was_prepared_is_exported_as_constants(tmp_path):
    A, covariance = torch.nn.Parameter(torch.randn(32, 48) / 6), torch.eye(32) + 0.1
    options = {"linear": "vamp", "noise_variance": 0.01, "noise_covariance": covariance, "intercept": True}
    ub.export(ub.BOSSAMP(A, ub.SparseGaussian(0.2), **options).unfold(1), path := tmp_path / "model.pt2")
    assert not {"linalg_svd", "linalg_eigh"} & {node.name for node in torch.export.load(path).graph.nodes}


def test_a_likelihood_goes_to_onnx_with_its_gaps(tmp_path):
    net, y = network("gaussian", "none", "amp", 1, likelihood=ub.Missing(), noise_variance=0.01), torch.randn(3, 32)
    y[:, ::5] = torch.nan
    ub.export(net, path := tmp_path / "model.onnx")
    found = onnxruntime.InferenceSession(str(path)).run(["x"], {"y": y.numpy()})[0]
    assert_close(torch.from_numpy(found), net(y), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ub.BOSSAMP(torch.eye(4), ub.SparseBinary(0.1)), "tolerance"),
        (lambda: ub.BOSSAMP(None, ub.SparseBinary(0.1), tol=0), "operator"),
        (lambda: network("gaussian", "none", "ep"), 'linear="ep"'),
        (lambda: network("qpsk", "none", "amp"), "complex"),
        (lambda: network("custom", "none", "amp"), "SparseCustom"),
        (lambda: network("gaussian", "joint", "amp"), "blocks"),
        (lambda: network("gaussian", "joint", "amp", decorrelate=True), "decorrelate"),
        (lambda: SOLVERS["sbl"]().unfold(1), 'linear="sbl"'),
        (lambda: SOLVERS["real"]().unfold(1), "complex"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(make, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ub.export(make(), tmp_path / "model.onnx")


def test_an_export_that_computes_something_else_is_not_written(tmp_path, monkeypatch):
    def wrong_for_one_signal(program, path):
        return lambda y: (1.01 if len(y) == 1 else 1) * program.module()(y)

    monkeypatch.setitem(exporting._WRITERS, ".pt2", wrong_for_one_signal)
    with pytest.raises(ValueError, match="differs from the original"):
        ub.export(network("gaussian", "none", "amp", layers=1), tmp_path / "model.pt2")
    assert not list(tmp_path.iterdir())
