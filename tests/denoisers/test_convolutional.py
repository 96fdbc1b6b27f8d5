"""The picture network as a torch module."""

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.denoisers import unet
from unfolded_bossamp.denoisers.planes import from_planes, to_planes
from unfolded_bossamp.operators import Blocks, Blur, Mask, MaskedFourier, MultiCoil, Radon
from unfolded_bossamp.operators.blur import PeriodicExtension
from unfolded_bossamp.operators.rows import take_rows
from unfolded_bossamp.solver.pretrained import WEIGHTS
from unfolded_bossamp.stages import proximal

SHAPE = (14, 18)


def picture(*batch, shape=SHAPE, dtype=torch.float64):
    return torch.randn(*batch, *shape, dtype=dtype).cumsum(-1).cumsum(-2).flatten(-len(shape))


def shaken(operator=None, layers=3, **options):
    """With weights that use every input."""
    denoiser = ub.Convolutional(width=4, depth=1, views=options.pop("views", 1))
    net = ub.BOSSAMP(operator, denoiser, linear="proximal", **options).unfold(layers).double()
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return net


OPERATORS = {
    "pixels": lambda: Mask(torch.rand(SHAPE) < 0.5),
    "frequencies": lambda: MaskedFourier(torch.rand(SHAPE).fill_diagonal_(0) < 0.5),
    "blocks": lambda: Blocks(torch.randn(12, 36).double(), SHAPE),
    "blur": lambda: Blur(torch.rand(3, 3).double(), SHAPE, stride=2),
    "open blur": lambda: Blur(torch.rand(3, 3).double(), (12, 16), boundary="open"),
    "projections": lambda: Radon(SHAPE, [0, 40, 95, 130]),
}


def test_the_shipped_weights_are_under_two_megabytes():
    assert 10**6 < len(WEIGHTS["picture"].read_bytes()) < 2 * 10**6


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("views", [1, 4])
def test_unit_offset_and_batch_do_not_matter(name, views):
    operator, net, x = OPERATORS[name](), shaken(views=views), picture(3)
    plain = net(operator(x), operator, noise_variance=0.1)
    moved = net(operator(1e5 * (x[1] + 7)), operator, noise_variance=1e9)
    assert_close(moved / 1e5 - 7, plain[1], atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["pixels", "frequencies", "blur"])
def test_a_layer_ends_in_the_posterior_mean_given_its_denoised_picture(name):
    operator, x = OPERATORS[name](), picture()
    solver = ub.BOSSAMP(operator, ub.Convolutional(width=4, depth=1), linear="proximal", noise_variance=0.3).double()
    y, layer = operator(x), solver.layers[0]
    state, problem = solver.start(y)
    level = layer.linear.decouple(state, problem).noise
    state = layer(state, problem)
    A, z = operator.to_dense(y.dtype), state.stage.denoised
    expected = z + level * A.mH @ torch.linalg.solve(level * A @ A.mH + 0.3 * torch.eye(len(A)), y - A @ z)
    assert_close(state.x, expected, atol=1e-3, rtol=0)


def test_blocks_that_overhang_the_picture_are_made_to_agree_too():
    operator, x = Blocks(torch.linalg.qr(torch.randn(64, 20).double()).Q.T, (14, 22)), picture(shape=(14, 22))
    net = ub.BOSSAMP(operator, ub.Convolutional(width=4, depth=1), linear="proximal", max_iter=1, tol=0)
    assert error_db(operator(net(operator(x))), operator(x)) < -40


@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 3), (3, 5, 6), (7, 5, 6)])
def test_planes_are_an_orthonormal_change_of_variables(shape):
    x = picture(2, shape=shape, dtype=torch.complex128)
    planes = to_planes(x, shape)
    assert planes.shape[-2:] == (5, 6)
    assert_close(planes.square().sum(), x.abs().square().sum())
    assert_close(from_planes(planes, shape, True), x)


def test_the_layers_share_the_network_and_each_learns_its_own_numbers():
    operator = OPERATORS["blocks"]()
    net = shaken(operator, noise_variance=0.1)
    net(operator(picture(2))).square().sum().backward()
    first, middle = net.layers[0], net.layers[1]
    assert first.denoiser.network is middle.denoiser.network
    assert first.denoiser.gains is not middle.denoiser.gains
    assert all(parameter.grad.abs().sum() > 0 for parameter in middle.parameters())


def test_its_gradient_is_right():
    operator = Mask(torch.rand(4, 5) < 0.6)
    net, y = shaken(operator, layers=2), operator(picture(shape=(4, 5))).requires_grad_()
    assert torch.autograd.gradcheck(net, y, atol=1e-4)


def test_under_a_stage_that_needs_the_slope_it_is_measured():
    denoiser, u = ub.Convolutional(SHAPE, width=4, depth=1).double(), picture()
    noise = torch.ones(1).double()
    slope = torch.func.jacrev(lambda u: denoiser(u, noise))(u).diagonal().mean()
    assert denoiser.denoise(u, noise).variance[0].item() == pytest.approx(slope.item(), abs=0.02)


def test_the_shipped_network_never_waits_for_a_device_and_is_saved(tmp_path):
    operator, net = OPERATORS["frequencies"](), ub.pretrained("picture").requires_grad_(False)
    y = operator(picture(2, dtype=torch.float32))
    expected = net(y, operator, noise_variance=1e-3)
    ub.save(net, tmp_path / "net.safetensors")
    assert torch.equal(ub.load(tmp_path / "net.safetensors")(y, operator, noise_variance=1e-3), expected)
    with StrictDevice() as device:
        net, operator, y = net.to(DEVICE), operator.to(DEVICE), y.to(DEVICE)
        net.start(y, operator)
        device.waits.clear()
        found = net(y, operator, noise_variance=1e-3)
        assert device.waits == []
    assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_it_traces_in_one_graph():
    operator = OPERATORS["blocks"]()
    net, y = shaken(operator, layers=2), operator(picture(2))
    assert_close(torch.compile(net, backend="eager", fullgraph=True)(y), net(y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ub.pretrained("pictures"), "Did you mean 'picture'"),
        (lambda: ub.pretrained()(torch.ones(6), torch.eye(6)), "picture's shape"),
        (lambda: ub.pretrained(shape=(2, 4))(torch.ones(6), torch.eye(6)), "8 entries, not 6"),
        (lambda: ub.Convolutional(views=5), "4 at most"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@torch.no_grad()
def test_tiles_give_what_the_whole_picture_does(monkeypatch):
    mask = Mask(torch.rand(90, 75) < 0.5)
    net = shaken(mask, layers=2, views=2)
    y = mask(picture(2, shape=mask.grid))
    whole = net(y)
    monkeypatch.setattr(unet, "_TILE_SIDE", 15)
    assert_close(net(y), whole, atol=1e-10, rtol=0)
    monkeypatch.setattr(unet, "_OUTER_REACH", 0)
    assert not torch.allclose(net(y), whole, atol=1e-10, rtol=0)


def test_a_cube_with_its_bands_last_has_the_planes_of_one_with_them_first():
    cube = torch.randn(16, 18, 8)
    assert_close(to_planes(cube.flatten(), (16, 18, 8)), cube.movedim(-1, 0))


def test_an_empty_slice_under_coils_leaves_the_gradients_finite():
    coils = MultiCoil(torch.rand(24, 24) < 0.5, torch.randn(3, 24, 24, dtype=torch.cfloat))
    net = shaken(coils, layers=2).float()
    x = torch.rand(2, 24 * 24).index_fill(0, torch.tensor(0), 0)
    (net(coils(x)) - x).abs().square().sum().backward()
    assert all(each.grad.isfinite().all() for each in net.parameters() if each.grad is not None)


@pytest.mark.filterwarnings("error")
def test_it_is_mapped_over_a_batch():
    mask = OPERATORS["pixels"]()
    net = shaken(mask, layers=2)
    y = mask(picture(2))
    assert_close(torch.vmap(net)(y), net(y))


def test_new_masks_share_one_compiled_graph():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    gram = torch.compile(lambda mask, x: mask.adjoint(mask(x)) / mask.shape[0], backend=backend, fullgraph=True)
    for count in (50, 60, 70, 80):
        mask = Mask(torch.randperm(252).view(SHAPE) < count)
        assert_close(gram(mask, torch.ones(252)), mask.mask.flatten() / count)
    assert len(graphs) == 2  # The first is for one size only.


def test_the_probes_of_a_spectrum_can_be_part_of_a_graph():
    scanner = OPERATORS["projections"]()
    gram = torch.compile(
        lambda: scanner.adjoint(scanner.sign_probes(2, torch.float32, 56)), backend="eager", fullgraph=True
    )
    assert gram().shape == (2, 252)


def test_a_locality_outside_its_range_still_learns():
    mask = OPERATORS["pixels"]()
    net = shaken(mask, layers=2)
    locality = net.layers[1].denoiser.locality
    locality.data.fill_(-0.01)
    net(mask(picture())).square().sum().backward()
    assert locality.grad != 0


@torch.no_grad()
def test_an_offset_does_no_harm_when_convolutions_round_as_tf32_does(monkeypatch):
    def ten_bits(values):
        return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)

    mask = OPERATORS["pixels"]()
    net = ub.pretrained("picture")
    x = picture(dtype=torch.float32) / 20
    exact = net(mask(x), mask)
    conv2d = torch.conv2d
    monkeypatch.setattr(unet.functional, "conv2d", lambda x, w, **more: conv2d(ten_bits(x), ten_bits(w), **more))
    assert error_db(net(mask(x + 1000), mask) - 1000, x) < error_db(exact, x) + 0.5


@pytest.mark.parametrize("shape", [(9,), (8, 6), (8, 6, 2)])
@pytest.mark.parametrize(("stride", "dtype"), [(1, torch.float64), (2, torch.complex128)])
def test_the_solve_for_a_blurs_missing_rows_is_the_dense_one(shape, stride, dtype, monkeypatch):
    monkeypatch.setattr(proximal, "_MISSING_ROW_STEPS", 30)
    axes = min(2, len(shape))
    shape = (*(stride * side for side in shape[:axes]), *shape[axes:])
    blur = Blur(torch.rand(2, *(3, 4)[:axes]).double(), shape, stride, axes, boundary="open")
    operator = take_rows(blur, torch.arange(1, blur.shape[0] - 2))
    y = torch.randn(2, operator.shape[0], dtype=dtype)
    ratio = torch.tensor([[0.01], [1.0]], dtype=torch.float64)
    found = proximal._solution_by_extension(PeriodicExtension.of(operator, dtype), y, ratio)
    A = operator.to_dense(torch.float64).to(dtype)
    weights = torch.linalg.solve(A @ A.mH + ratio[..., None] * torch.eye(A.shape[-2]), y)
    assert_close(found, operator.adjoint(weights), atol=2e-3, rtol=0)
