"""The spectrum prior: a stationary Gaussian signal, whose spectrum is learned from its own measurements."""

from .solver import Stationary

__all__ = ["Stationary"]
