"""Which entries are zero together, and the group update that follows from it."""

from .base import Structure
from .groups import Groups
from .joint import Joint
from .neighborhood import Neighborhood
from .overlapping import OverlappingGroups

__all__ = ["Groups", "Joint", "Neighborhood", "OverlappingGroups", "Structure"]
