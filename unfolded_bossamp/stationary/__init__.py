"""The spectrum prior: a stationary Gaussian signal, whose spectrum is learned from its own measurements."""

from .module import Stationary

__all__ = ["Stationary"]
