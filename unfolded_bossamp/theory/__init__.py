"""What the solver will achieve with a large i.i.d. Gaussian matrix, before any experiment is built."""

from .evolution import measurements_needed, state_evolution

__all__ = ["measurements_needed", "state_evolution"]
