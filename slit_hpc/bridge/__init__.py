"""Between lenstronomy's keyword arguments and jobs. lenstronomy itself is never imported."""

from slit_hpc.bridge.incoming import from_lenstronomy
from slit_hpc.bridge.outgoing import to_lenstronomy

__all__ = ["from_lenstronomy", "to_lenstronomy"]
