"""One of each prior, structure and linear stage, for 48 unknowns."""

import torch

import unfolded_bossamp as ub

PRIORS = {
    "binary": ub.SparseBinary(0.2),
    "gaussian": ub.SparseGaussian(0.2, 1.5, 0.3),
    "mixture": ub.SparseMixture(0.2, [1, 2], [0.5, 2.0], [-1.0, 0.5]),
    "discrete": ub.SparseDiscrete(0.2, [-1.0, 1.0, 2.0], [2, 1, 1]),
    "qpsk": ub.SparseDiscrete(0.2, [1, 1j, -1, -1j]),
    "nonnegative": ub.SparseNonnegative(0.2, 2.0),
    "custom": ub.SparseCustom(0.2, torch.distributions.Laplace(0.0, 1.0)),
    "centered": ub.SparseMixture(0.2, [1, 2, 1], [0.5, 4.0, 0.1]),
}
WINDOWS = [range(first, first + 4) for first in range(0, 44, 2)]
STRUCTURES = {
    "none": None,
    "equal": ub.Groups(size=4),
    "labels": ub.Groups(labels=torch.arange(48) % 11),
    "overlapping": ub.OverlappingGroups(WINDOWS),
    "neighborhood": ub.Neighborhood((6, 8), 3, channels=2),
    "joint": ub.Joint(),
    "joint groups": ub.Joint(ub.Groups(size=4)),
    "joint overlapping": ub.Joint(ub.OverlappingGroups(WINDOWS)),
    "joint neighborhood": ub.Joint(ub.Neighborhood(48)),
}
STAGES = {
    "amp": {},
    "vamp": {"linear": "vamp", "tune": ("prior", "noise"), "damping": 0.3},
    "ep": {"linear": "ep", "noise_variance": 1e-3, "damping": 0.5},
}
EVERYTHING = ("damping", "prior", "noise", "structure")

# Fewer than all combinations, but every prior, structure and stage is among them.
COVER = [
    (list(PRIORS)[index % len(PRIORS)], structure, list(STAGES)[index % len(STAGES)])
    for index, structure in enumerate(STRUCTURES)
]


def network(prior, structure, stage, layers=2, operator=None, **options):
    """A network whose parameters have been moved off their start."""
    A = _dense() if operator is None else operator
    return nudged(
        ub.BOSSAMP(A, PRIORS[prior], STRUCTURES[structure], **STAGES[stage], **options).unfold(layers, EVERYTHING)
    )


def nudged(net):
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return net


def _dense(dtype=torch.float32):
    return torch.randn(32, 48, dtype=dtype) / 32**0.5


def _mask():
    return (torch.randperm(48) < 32).view(6, 8)


def _solver(operator=None, prior=PRIORS["gaussian"], structure=None, **options):
    operator = _dense() if operator is None else operator
    return ub.BOSSAMP(operator, prior, structure, **{"noise_variance": 1e-2, "max_iter": 8} | options)


# Solvers for y of shape (..., 2, 32), with the parts and options that the tables above leave out.
SOLVERS = {
    "context": lambda: _solver(prior=ub.Context((6, 8), width=8), linear="vamp", tune="noise"),
    "context of blocks": lambda: _solver(prior=ub.Context(48, 2, width=8)),
    "complex context": lambda: _solver(_dense(torch.cfloat), ub.Context((2, 4, 6), is_complex=True, width=8)),
    "picture in blocks": lambda: _solver(
        ub.operators.Blocks(torch.randn(8, 12) / 3, (6, 8), (3, 4)), ub.Context.picture(), linear="vamp"
    ),
    "color annealed": lambda: _solver(ub.operators.Mask(_mask()), ub.Context.picture((4, 4, 3)), linear="annealed"),
    "fourier annealed": lambda: _solver(ub.operators.MaskedFourier(_mask(), True), linear=ub.stages.Annealed(5)),
    "sbl": lambda: _solver(linear="sbl", tune="noise"),
    "joint sbl": lambda: _solver(structure=STRUCTURES["joint groups"], linear="sbl"),
    "covariance stage": lambda: _solver(
        prior=PRIORS["centered"], structure=ub.Joint(), linear="covariance", tune=("prior", "noise")
    ),
    "symbols": lambda: _solver(_dense(torch.cfloat), PRIORS["qpsk"], linear=ub.stages.EP("precision"), damping=0.8),
    "quantized": lambda: _solver(likelihood=ub.Quantized([-0.5, -0.2, 0.0, 0.2, 0.5]), linear="vamp"),
    "clipped": lambda: _solver(likelihood=ub.Clipped(-0.7, [0.7] * 32), tune="noise", normalize=True),
    "missing": lambda: _solver(likelihood=ub.Missing(), linear="ep", damping=0.5),
    "outliers": lambda: _solver(likelihood=ub.Outliers(), linear="vamp", tune="noise"),
    "real": lambda: _solver(ub.operators.MaskedFourier(_mask()), real=True, linear="vamp", normalize=True),
    "intercept": lambda: _solver(intercept=True, noise_covariance=torch.rand(32) + 0.5, normalize=True),
    "covariance": lambda: _solver(noise_covariance=torch.eye(32) + 0.1, linear="vamp", basis="dct"),
    "fixed axes": lambda: _solver(structure=ub.Joint(), decorrelate=torch.tensor([[0.6, 0.8], [0.8, -0.6]])),
}


def measurements(solver, count=3):
    """What the solver's instrument makes of sparse signals, (count, 2, 32)."""
    y = solver.operator(torch.randn(count, 2, 48) * (torch.rand(count, 1, 48) < 0.2))
    y = y + 0.1 * torch.randn_like(y)
    return solver.likelihood.simulate(y) if solver.likelihood else y
