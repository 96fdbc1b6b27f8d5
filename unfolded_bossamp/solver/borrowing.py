from .base import Borrower, copy_of, own_operator

__all__ = ["Borrower", "copy_of", "own_operator"]
