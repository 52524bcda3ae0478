"""The names that `search.alignment` has taken over."""

from slit_hpc.search.alignment import Placing, register

__all__ = ["Placing", "register"]
