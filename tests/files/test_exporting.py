import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import network
from unfolded_bossamp.files import exporting


@pytest.mark.parametrize(
    ("suffix", "parts"),
    [
        (".pt2", ("qpsk", "overlapping", "ep")),
        (".pt2", ("custom", "joint groups", "vamp")),
        (".onnx", ("mixture", "neighborhood", "vamp")),
        (".onnx", ("nonnegative", "labels", "amp")),
        (".onnx", ("binary", "joint overlapping", "amp")),
    ],
)
def test_an_exported_model_equals_the_original_at_any_batch_size(suffix, parts, tmp_path):
    net, path, blocks = network(*parts), tmp_path / f"model{suffix}", 2 if "joint" in parts[1] else None
    ub.export(net, path, blocks=blocks)
    y = torch.randn(11, *([blocks] if blocks else []), 32)
    if suffix == ".pt2":
        found = torch.export.load(path).module()(y.to(net(y).dtype))
    else:
        found = torch.from_numpy(onnxruntime.InferenceSession(str(path)).run(["x"], {"y": y.numpy()})[0])
    assert_close(found, net(y), atol=2e-3, rtol=1e-3)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ub.BOSSAMP(torch.eye(4), ub.SparseBinary(0.1)), "tolerance"),
        (lambda: ub.BOSSAMP(None, ub.SparseBinary(0.1), tol=0), "operator"),
        (lambda: network("gaussian", "none", "ep"), 'linear="ep"'),
        (lambda: network("qpsk", "none", "amp"), "complex"),
        (lambda: network("custom", "none", "amp"), "SparseCustom"),
        (lambda: network("gaussian", "joint", "amp"), "blocks"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(make, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ub.export(make(), tmp_path / "model.onnx")


def test_an_export_that_computes_something_else_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setitem(exporting._WRITERS, ".pt2", lambda program, _: lambda y: 1.01 * program.module()(y))
    with pytest.raises(ValueError, match="differs from the original"):
        ub.export(network("gaussian", "none", "amp", layers=1), tmp_path / "model.pt2")
    assert not list(tmp_path.iterdir())
