import pytest

from bossamp_benchmarks import parts, peers, scaling, speed
from unfolded_bossamp.solver import native


def test_the_benchmarks_solve_the_problems_that_they_time(tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "PEERS", peers.PEERS[:1])  # skglm takes a minute to compile.
    monkeypatch.setattr(parts.subprocess, "run", lambda *_, **__: None)
    rows, _ = speed.run(tmp_path, "cpu", m=118, n=200, batch=4, rounds=1)
    errors = {row["method"]: row["nmse_db"] for row in rows if row["signals"] == "batch"}
    assert errors["BOSSAMP"] < errors["celer"] - 2 < -20
    assert errors["GroupLasso"] == pytest.approx(errors["celer"], abs=1)
    counts = {row["method"]: row["count"] for row in rows if row["signals"] == "operations"}
    assert counts["a learned layer, forward"] <= 52
    assert counts["a learned layer, with the backward pass"] <= 175
    assert ("native kernel" in rows[-1]["method"]) == bool(native.VARIANTS)
    assert scaling.measure("unknowns", 5000, "cpu")["nmse_db"] < -28
