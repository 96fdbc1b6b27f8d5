import copy

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import nudged
from tests.problems import error_db, matrix, measure, signals, small
from unfolded_bossamp.solver.unfolding import resampled_layers

EVERYTHING = ("damping", "prior", "noise", "structure")
STAGES = {"amp": {}, "vamp": {"noise_variance": 1e-2}, "ep": {"noise_variance": 1e-2}}


def solver_for(A, linear="amp", **options):
    return ub.BOSSAMP(A, ub.SparseGaussian(0.2), ub.Groups(size=4), linear=linear, **STAGES[linear], **options)


@pytest.mark.parametrize("options", [{}, {"damping": 0.3, "schedule": "immediate"}, {"tune": ("prior", "noise")}])
@pytest.mark.parametrize("linear", STAGES)
def test_untrained_it_equals_the_classical_solver_at_that_depth(linear, options):
    A, _, y = small()
    solver = solver_for(A, linear, **options)
    net = solver.unfold(5, EVERYTHING)
    assert (type(net), len(net.layers), net.tol) == (ub.BOSSAMP, 5, 0)
    assert_close(net(y), solver.solve(y, history=True).history[4], atol=1e-10, rtol=0)
    assert not list(solver.parameters())


@pytest.mark.parametrize(("learn", "count"), [("damping", 1), ("prior", 96 + 2), ("noise", 2), ("structure", 1)])
def test_only_what_is_named_is_learned(learn, count):
    net = ub.BOSSAMP(None, ub.SparseGaussian(torch.full((96,), 0.2)), ub.Groups(size=4)).unfold(3, learn)
    assert sum(parameter.numel() for parameter in net.parameters()) == 3 * count


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("linear", STAGES)
def test_gradients_reach_y_the_operator_and_every_parameter(linear, dtype):
    A = matrix(5, 8, dtype=dtype)
    y, _ = measure(A, signals(2, 8, active=1, dtype=dtype))
    net = solver_for(None, linear, damping=0.2, schedule="immediate").unfold(2, EVERYTHING)
    names, values = zip(*net.named_parameters(), strict=True)

    def run(y, A, *values):
        return functional_call(net, dict(zip(names, values, strict=True)), (y, A))

    assert torch.autograd.gradcheck(run, (y.requires_grad_(), A.requires_grad_(), *values), fast_mode=True)


def test_the_classical_solver_is_differentiable():
    A, _, y = small(3)
    assert torch.autograd.gradcheck(solver_for(A, tol=1e-2), y.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("linear", STAGES)
@pytest.mark.parametrize("prior", [ub.SparseGaussian(0.2), ub.SparseBinary(0.2), ub.SparseNonnegative(0.2)])
def test_gradients_are_finite_at_zero(prior, linear, dtype):
    solver = ub.BOSSAMP(matrix(24, 48, dtype=dtype), prior, ub.Groups(size=4), linear=linear, **STAGES[linear])
    net, y = solver.unfold(6, EVERYTHING), torch.zeros(2, 24, dtype=dtype, requires_grad=True)
    (net(y) - 1).square().sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (y, *net.parameters()) if tensor.requires_grad)


@pytest.mark.parametrize("value", [-1e4, -3.0, 3.0, 1e4])
def test_parameters_stay_valid_whatever_the_optimizer_does(value):
    A, _, y = small(dtype=torch.float32)
    net = ub.BOSSAMP(A, ub.SparseMixture(0.2, [1, 1], [0.5, 2]), ub.Groups(size=4)).unfold(3, EVERYTHING)
    for parameter in net.parameters():
        torch.nn.init.constant_(parameter, value)
    for layer in net.layers:
        assert 0 <= layer.damping < 1
        assert 0 < layer.prior.density < 1
        assert (layer.prior.variances > 0).all()
        assert_close(layer.prior.weights.sum(), torch.tensor(1.0))
    assert net(y).isfinite().all()


def test_a_plain_torch_loop_trains_it_and_lifts_the_damping_off_zero():
    A, x, y = small(32, torch.float32)
    net = ub.BOSSAMP(A, ub.SparseGaussian(0.02, 0.1), ub.Groups(size=4)).unfold(5)
    before, optimizer = error_db(net(y), x), torch.optim.Adam(net.parameters(), 0.1)
    for _ in range(30):
        optimizer.zero_grad()
        ub.metrics.nmse(net(y), x).log().mean().backward()
        optimizer.step()
    assert error_db(net(y), x) < before - 5
    assert any(layer.damping > 0 for layer in net.layers)


def test_activation_checkpointing_gives_the_same_gradients_from_fewer_saved_tensors():
    A, _, y = small()
    found = []
    for checkpointing in (False, True):
        net, saved = solver_for(A).unfold(6, activation_checkpointing=checkpointing), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, saved=saved: saved.append(t) or t, lambda t: t):
            loss = net(y).square().sum()
        found.append((len(saved), torch.autograd.grad(loss, list(net.parameters()))))
    assert found[1][0] < found[0][0] / 2
    assert_close(found[0][1], found[1][1])


def test_a_matrix_that_is_a_parameter_is_trained_in_place():
    A, _, y = small()
    A = torch.nn.Parameter(A)
    net = solver_for(A).unfold(3)
    assert any(parameter is A for parameter in net.parameters())
    for _ in range(2):
        net(y).square().sum().backward()
    assert A.grad.abs().sum() > 0


class Scaling(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = torch.nn.Parameter(torch.tensor(0.5)), torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, u, noise):
        return self.first * self.second * u


def test_what_the_user_froze_stays_frozen_and_what_the_solver_held_is_released():
    module = Scaling()
    module.first.requires_grad_(False)
    solver = ub.BOSSAMP(torch.randn(6, 8), module)
    for source in (solver, ub.BOSSAMP(**solver.arguments()), solver.unfold(1, "damping")):
        learned = source.unfold(2).prior.module
        assert (learned.first.requires_grad, learned.second.requires_grad) == (False, True)
    assert module.second.requires_grad


def test_a_deeper_network_learns_only_its_new_layers_if_the_old_were_frozen():
    net = ub.BOSSAMP(torch.randn(6, 8), ub.SparseGaussian(0.2)).unfold(2).requires_grad_(False).unfold(3)
    assert [{p.requires_grad for p in layer.parameters()} for layer in net.layers] == [{False}, {False}, {True}]


def test_a_basis_that_is_a_parameter_stays_the_callers():
    basis = torch.nn.Parameter(torch.eye(8))
    ub.BOSSAMP(torch.randn(6, 8), ub.SparseGaussian(0.2), basis=basis).unfold(2)(torch.randn(6)).sum().backward()
    assert basis.grad.abs().sum() > 0


def sizes_of(net):
    return sum(parameter.numel() for parameter in net.parameters() if parameter.requires_grad)


def after_saving(net, folder):
    ub.save(net, folder / "net.safetensors")
    return ub.load(folder / "net.safetensors")


def test_tied_layers_have_one_set_of_values_until_they_are_untied(tmp_path):
    A, _, y = small()
    one, net = solver_for(A).unfold(1), nudged(solver_for(A).unfold(6, tied=True))
    assert (len(net.layers), sizes_of(net)) == (6, sizes_of(one))
    for kept in (after_saving(net, tmp_path), copy.deepcopy(net), net.unfold(9).unfold(6)):
        assert sizes_of(kept) == sizes_of(one)
        assert_close(kept(y), net(y))
    untied = net.unfold(6, tied=False)
    assert sizes_of(untied) == 6 * sizes_of(one)
    assert_close(untied(y), net(y))
    with pytest.raises(ValueError, match="have their own already"):
        untied.unfold(6, tied=True)


def test_the_gradient_of_a_tied_value_is_the_sum_over_the_layers():
    A, _, y = small()
    tied, apart = solver_for(A).unfold(4, tied=True), solver_for(A).unfold(4)
    for net in (tied, apart):
        net(y).square().sum().backward()
    of_each = [layer.prior.raw_variance.shift.grad for layer in apart.layers]
    assert_close(tied.prior.raw_variance.shift.grad, sum(of_each))


def test_parts_that_were_tied_by_hand_stay_so(tmp_path):
    A, _, y = small()
    net = solver_for(A).unfold(3)
    net.layers[2].denoiser.prior = net.layers[0].prior
    net.layers[1].raw_damping.shift = net.layers[0].raw_damping.shift
    nudged(net)
    deeper = net.unfold(4)
    assert deeper.layers[3].prior is deeper.layers[0].prior
    for kept in (after_saving(net, tmp_path), deeper.unfold(3)):
        first, second, third = kept.layers
        assert third.prior is first.prior is not second.prior
        assert second.raw_damping.shift is first.raw_damping.shift is not third.raw_damping.shift
        assert_close(kept(y), net(y))


class Stepping(ub.stages.AMP):
    def __init__(self):
        super().__init__()
        self.step = torch.nn.Parameter(torch.tensor(1.0))

    def decouple(self, state, problem):
        look = super().decouple(state, problem)
        return look._replace(u=self.step * look.u)


@pytest.mark.parametrize(("learn", "others"), [("prior", 3), ("noise", 2), ("stage", 0)])
def test_a_users_stage_learns_its_own_parameters_in_each_layer(learn, others):
    solver = ub.BOSSAMP(small()[0], ub.SparseGaussian(0.2), linear=Stepping())
    assert sizes_of(solver.unfold(3, learn)) == 3 * (1 + others)
    assert sizes_of(solver) == sizes_of(solver.unfold(3, ())) == 0


def test_values_worked_out_at_once_are_each_layers_own():
    A, _, y = small()
    prior = ub.SparseMixture(torch.full((96,), 0.2), [1, 2], [0.5, 2.0], [-1.0, 0.5])
    net = nudged(ub.BOSSAMP(A, prior, ub.Groups(size=4)).unfold(4, EVERYTHING))
    net.layers[1].prior.raw_variances.rescale(2.0)
    state, problem = net.start(y)
    for layer, expected in zip(net.layers, net.iterates(y), strict=True):
        state = layer(state, problem)
        assert_close(state.x, expected)


@pytest.mark.parametrize(("depth", "chosen"), [(2, [1, 3]), (3, [1, 2, 3]), (8, [0, 0, 1, 1, 2, 2, 3, 3])])
def test_another_depth_spaces_the_trained_layers_evenly(depth, chosen):
    net = nudged(solver_for(None).unfold(4))
    layers = resampled_layers(net.layers, depth)
    assert [layer.damping for layer in layers] == [net.layers[index].damping for index in chosen]
    assert len({*layers, *net.layers}) == depth + 4


def test_layers_of_different_kinds_are_not_saved_as_one_kind(tmp_path):
    net = solver_for(small()[0]).unfold(3)
    net.layers[1].denoiser.structure = ub.Groups(size=2)
    with pytest.raises(ValueError, match="parts of different kinds"):
        after_saving(net, tmp_path)
    assert not list(tmp_path.iterdir())
