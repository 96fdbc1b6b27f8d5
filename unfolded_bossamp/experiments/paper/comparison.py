"""Drawing one realization, and scoring every method on it."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ... import priors
from ...metrics import fanmse, nmse
from ...operators import Dense
from ...priors import Prior
from ...structures import Groups, Joint, Structure
from ...utilities.checks import seeded
from ..problems import gaussian_matrix, group_support, with_noise
from .methods import METHODS, Method, Trial, cases_for
from .settings import PRIORS, Case, Point, Sweep, cases_of, points_of

# For each curve, in the order of `Comparison.curves`: the NMSE, FANMSE and iterations at each point.
Scores = list[list[list[float]]]

_MOST_DRAWS = 1000


class Comparison:
    """A sweep, with the parts that a researcher has put in."""

    def __init__(
        self,
        sweep: Sweep,
        prior: Callable[[Any], Prior] | None,
        structure: Callable[[int], Structure] | None,
        methods: Mapping[str, Method],
    ) -> None:
        self.sweep = sweep
        self.structure = structure or Groups
        self.prior = prior or getattr(priors, PRIORS[sweep.prior])
        self.methods = dict(METHODS[name] for name in sweep.methods)
        if taken := set(methods) & {label for label, _ in METHODS.values()}:
            raise ValueError(f"{min(taken)!r} is the name of a built-in method. Give yours another.")
        self.methods.update(methods)
        if not self.methods:
            raise ValueError("methods is empty. Name one or more, such as bossamp.")
        self.curves = [(name, case) for name in self.methods for case in cases_for(name, sweep)]

        # All that decides the numbers. The count does not: more realizations extend a run.
        self.identity = dataclasses.asdict(sweep) | {"methods": list(self.methods)}
        del self.identity["realizations"]
        if prior is not None:
            self.identity["prior"] = repr(_made(prior, 0.5, Prior, "prior", "lambda density: MyPrior(density)"))
        if structure is not None:
            example = "lambda size: MyStructure(size)"
            made = [_made(structure, size, Structure, "structure", example) for size in sweep.group_sizes]
            self.identity["structure"] = repr(made)

    def scores(self, m: int, index: int, device: torch.device) -> Scores:
        """Realization `index` of all points with `m` measurements. They share the matrix, and so are one batch."""
        operator = Dense(gaussian_matrix(m, self.sweep.n, self._generator(m, index)).to(device))
        trials = {case: self._trial(operator, case, index) for case in cases_of(self.sweep)}
        return [_score(name, self.methods[name], trials[case]) for name, case in self.curves]

    def _trial(self, operator: Dense, case: Case, index: int) -> Trial:
        sweep, device = self.sweep, operator.matrix.device
        points = points_of(sweep, operator.shape[0], case.group_size)
        structure = self.structure(case.group_size)
        draws = [self._draw(operator, structure, case, point, index) for point in points]
        x, y, noise_variance = (torch.stack(parts) for parts in zip(*draws, strict=True))
        nonzeros = torch.tensor([[float(point.nonzeros)] for point in points], device=device)
        density = points[0].nonzeros / sweep.n if sweep.sparsity is None else nonzeros.unsqueeze(-1) / sweep.n
        return Trial(
            operator=operator,
            y=y,
            x=x,
            noise_variance=noise_variance,
            nonzeros=nonzeros,
            prior=self.prior(density).to(device),
            structure=(structure if case.blocks == 1 else Joint(structure)).to(device),
            groups=Groups(case.group_size),
            max_iter=sweep.max_iter,
            tol=sweep.tol,
        )

    def _draw(
        self, operator: Dense, structure: Structure, case: Case, point: Point, index: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        n = self.sweep.n
        generator = self._generator(*case, *point, index)
        support = _support(structure, n, case.group_size, point.nonzeros, generator)
        x = self.prior(point.nonzeros / n).sample(
            (case.blocks, n), support=support, generator=generator, dtype=torch.float32
        )
        x = x.to(operator.matrix.device)
        return x, *with_noise(operator(x), point.snr_db, generator)

    def _generator(self, *key: Any) -> torch.Generator:
        digest = hashlib.sha256(repr((self.sweep.seed, *key)).encode()).digest()
        return seeded(int.from_bytes(digest[:7]))


def _made(make: Any, argument: Any, kind: type, name: str, example: str) -> Any:
    is_function = callable(make) and not isinstance(make, kind)
    made = make(argument) if is_function else None
    if not isinstance(made, kind):
        raise TypeError(f"{name} must be a function that makes a {kind.__name__}, such as {example}.")
    return made


def _support(structure: Structure, n: int, size: int, nonzeros: int, generator: torch.Generator) -> Tensor:
    """The paper's exact count of groups, unless the structure is another model of the support."""
    if type(structure).sample_support in (Groups.sample_support, Structure.sample_support):
        return group_support((n,), size, nonzeros // size, generator)
    for _ in range(_MOST_DRAWS):  # An empty support has no NMSE.
        if (support := structure.sample_support((n,), nonzeros / n, generator)).any():
            return support
    raise ValueError(f"{structure!r} drew {_MOST_DRAWS} empty supports in a row. Check its sample_support.")


def _score(name: str, method: Method, trial: Trial) -> list[list[float]]:
    result = method(trial)
    if not isinstance(getattr(result, "x", None), Tensor) or result.x.shape != trial.x.shape:
        raise TypeError(
            f"The method {name!r} must return a result with iterations, and x of shape {tuple(trial.x.shape)}."
        )
    estimate = result.x.flatten(1)
    truth = trial.x.flatten(1)
    iterations = result.iterations.reshape(len(truth), -1).float().mean(-1)
    return [nmse(estimate, truth).tolist(), fanmse(estimate, truth).tolist(), iterations.tolist()]
