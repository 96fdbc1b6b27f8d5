"""The conventions that every solver keeps."""

import pickle
import warnings
from pathlib import Path

import pytest
import torch
from torch._dynamo.testing import CompileCounter

import unfolded_bossamp as ub
from tests.stationary.waves import error_db, noisy, plane_waves, tones, with_gap
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.operators import Mask
from unfolded_bossamp.stationary import Stationary, iteration

LAYOUTS = ["matrix", "gap", "frames", "traces", "clipped"]


def posed(layout):
    """A solver, and noisy measurements of two signals."""
    x = noisy(tones(2, 48, count=2), 25)
    if layout == "matrix":
        A = torch.randn(24, 48, dtype=torch.float64)
        return Stationary(A), x @ A.T
    if layout == "clipped":
        return Stationary(Mask(torch.ones(48)), likelihood=ub.Clipped(-1.2, 1.2)), x.clamp(-1.2, 1.2)
    if layout == "traces":
        mask = with_gap(8, 3, 2)[:, None].expand(8, 6)
        return Stationary(Mask(mask)), noisy(plane_waves(8, 6)[mask].expand(2, -1), 25)
    if layout == "gap":  # Long enough to be solved for the samples that are lost.
        mask = with_gap(280, 130, 8)
        return Stationary(Mask(mask)), noisy(tones(2, 280), 25)[:, mask]
    mask = with_gap(48, 30, 4)
    return Stationary(Mask(mask), frame=24), x[:, mask]


@pytest.fixture
def few_steps(monkeypatch):
    """Tracing takes its time for each step."""
    for name, schedule in iteration._SCHEDULES.items():
        monkeypatch.setitem(iteration._SCHEDULES, name, schedule._replace(before=0, after=0))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_answer_does_not_depend_on_the_batch(layout):
    solver, y = posed(layout)
    together = solver.solve(torch.stack([y[0], 0 * y[0], y[1]]))
    alone = solver.solve(y[1])
    assert error_db(together.x[2], alone.x) < -120
    assert error_db(together.variance[2], alone.variance) < -100
    assert not together.x[1].any()
    assert together.converged.all()


def test_long_series_under_masks_of_their_own_give_what_each_gives_alone():
    x = tones(2, 3, 200)
    masks = torch.stack([with_gap(200, 50, 6), with_gap(200, 120, 9), torch.rand(200) < 0.4])
    stack = Mask(masks, axes=1)
    together = Stationary(stack, frame=64)(stack(x))
    for column, mask in enumerate(masks):
        assert error_db(together[:, column], Stationary(Mask(mask), frame=64)(x[:, column, mask])) < -120


def test_a_stack_of_masks_gives_what_each_gives_alone():
    x = noisy(plane_waves(8, 10).flatten(), 30)
    masks = torch.stack([torch.rand(8, 10) < 0.5, with_gap(10, 4, 2).expand(8, 10), torch.rand(8, 10) < 0.3])
    stack = Mask(masks, axes=2)
    for estimate, mask in zip(Stationary(stack)(stack(x)), masks, strict=True):
        assert error_db(estimate, Stationary(Mask(mask))(x[mask.flatten()])) < -120


@pytest.mark.parametrize(("unit_of_A", "unit_of_y"), [(1e-9, 1e-12), (1e12, 1e5)])
def test_units_do_not_matter(unit_of_A, unit_of_y):
    solver, y = posed("matrix")
    scaled = Stationary((unit_of_A * solver.operator.matrix).float())((unit_of_y * y).float())
    assert scaled.dtype == torch.float32
    assert error_db(scaled.double() * unit_of_A / unit_of_y, solver(y)) < -70


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_gradient_is_that_of_finite_differences(layout):
    solver, y = posed(layout)
    y = torch.stack([y[0], 0 * y[0]])
    direction = torch.randn_like(y) * (y.abs() != 1.2) * (y != 0)
    weights = torch.randn(2, solver.operator.shape[1], dtype=torch.float64)
    (gradient,) = torch.autograd.grad((solver(y.requires_grad_()) * weights).sum(), y)
    with torch.no_grad():
        slope = ((solver(y + 1e-6 * direction) - solver(y - 1e-6 * direction)) * weights).sum() / 2e-6
    assert gradient.isfinite().all()
    assert float((gradient * direction).sum()) == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_device_without_doubles_is_never_waited_for(layout):
    solver, y = posed(layout)
    expected = solver(y)
    with StrictDevice() as device:
        solver = solver.to(DEVICE)
        y = y.float().to(DEVICE)
        device.waits.clear()
        estimate = solver(y)
        assert device.waits == []
        estimate = estimate.cpu()
    assert error_db(estimate, expected) < -25


@pytest.mark.parametrize("layout", ["frames", "clipped"])
def test_it_maps_and_runs_on_the_meta_device(layout, few_steps):
    solver, y = posed(layout)
    expected = solver(y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*performance drop")
        assert error_db(torch.vmap(solver)(y), expected) < -120
    assert solver.to("meta").solve(y.to("meta")).variance.shape == expected.shape


def test_one_graph_serves_new_masks(few_steps):
    torch.compiler.reset()
    counter = CompileCounter()
    x = tones(96)
    for start in (30, 61):
        mask = with_gap(96, start, 4)
        solver = Stationary(Mask(mask), frame=32)
        assert error_db(torch.compile(solver, fullgraph=True, backend=counter)(x[mask]), solver(x[mask])) < -120
    assert counter.frame_count == 1


def test_one_graph_serves_masks_that_come_with_the_call(few_steps):
    torch.compiler.reset()
    counter = CompileCounter()
    solver = torch.compile(Stationary(None, frame=48, width=0.4), fullgraph=True, backend=counter)
    x = tones(96, count=1)
    for start in (3, 41):
        mask = with_gap(96, start, 4)
        assert error_db(solver(x[mask], Mask(mask))[~mask], x[~mask]) < -15
    assert counter.frame_count == 1


def test_single_precision_fills_a_gap_in_a_signal_with_an_offset():
    x = 10 + torch.cos(0.3 * torch.arange(200))
    mask = with_gap(200, 90, 20)
    with StrictDevice():
        estimate = Stationary(Mask(mask)).to(DEVICE)(x[mask].to(DEVICE)).cpu()
    assert error_db(estimate[~mask], x[~mask]) < -30


def test_a_saved_or_pickled_solver_gives_the_same_answer(tmp_path):
    mask = torch.rand(6, 9) < 0.7
    arguments = {"joint": True, "noise_variance": 0.01, "likelihood": ub.Clipped(-1, 1), "width": 0.5, "frame": 8}
    solver = Stationary(Mask(mask), (6, 9), **arguments)
    y = torch.randn(2, int(mask.sum())).clamp(-1, 1)
    ub.save(solver, tmp_path / "solver.safetensors")
    expected = solver(y)
    for other in (ub.load(tmp_path / "solver.safetensors"), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(other(y), expected)
    with pytest.raises((TypeError, ValueError), match="Stationary"):
        ub.export(solver, tmp_path / "solver.pt2")


def test_what_an_earlier_release_stored_gives_its_answer():
    folder = Path(__file__).parents[1] / "fixtures" / "format3"
    stored = torch.load(folder / "stationary.pt", weights_only=False)
    for solver in (stored["solver"], ub.load(folder / "stationary.safetensors")):
        solver.load_state_dict(solver.state_dict())
        assert error_db(solver(stored["y"]), stored["x"]) < -80


def test_the_members_of_a_runner_up_come_with_a_warning():
    solver, y = posed("matrix")
    assert not hasattr(solver, "unfold")
    solver.keep_runner_up(ub.BOSSAMP(solver.operator, ub.SparseGaussian(0.1)))
    with pytest.warns(UserWarning, match="model that lost"):
        assert torch.equal(solver.unfold(2)(y), solver.runner_up.unfold(2)(y))


def test_an_empty_batch_has_an_empty_answer():
    solver, y = posed("frames")
    assert solver.solve(y[:0]).variance.shape == (0, 48)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Stationary(torch.ones(4, 8), (2, 2, 2)), "one or two axes"),
        (lambda: Stationary(torch.ones(4, 8), 9), "8 columns"),
        (lambda: Stationary(torch.ones(4, 8), frame=8), "frame needs a Mask"),
        (lambda: Stationary(ub.operators.SubsampledDCT(9000, 3000)), "too many for the spectrum prior"),
        (lambda: Stationary(None)(torch.ones(4)), "no operator"),
        (lambda: Stationary(torch.ones(4, 8))(torch.full((4,), torch.nan)), "Missing"),
        (lambda: Stationary(torch.ones(4, 8))(torch.ones(4), noise_variance=-1), "at least 0"),
        (lambda: Stationary(torch.ones(4, 8), joint=True)(torch.ones(4)), "Joint blocks"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
