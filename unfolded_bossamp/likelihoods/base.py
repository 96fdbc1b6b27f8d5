"""The likelihood's interface, and the paper's."""

from torch import Tensor

from .._tensors import Module
from ..messages import Problem, State


class Likelihood(Module):
    """What `y` says of `A x`, inside step 3 of an iteration. Its share of the state is `state.likelihood`."""

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of each entry of `A x`, given `y` and the prediction N(mean, variance)."""
        raise NotImplementedError(f"{type(self).__name__} must define posterior(y, mean, variance, noise).")

    def answer(self, state: State, problem: Problem, stage: Module) -> State:
        """The state with the measurements that the stage is to take next."""
        return state


class Gaussian(Likelihood):
    """White Gaussian noise, which the stages take as it is."""

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        gain = variance / (variance + noise)
        return mean + gain * (y - mean), gain * noise
