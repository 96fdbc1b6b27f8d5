"""The spectrum prior: a stationary Gaussian signal, whose spectrum is learned from its own measurements."""

from .module import Solution, Stationary

__all__ = ["Solution", "Stationary"]
