"""Solvers that were pickled with earlier releases look for this class here."""

from .utilities.values import Value

__all__ = ["Value"]
