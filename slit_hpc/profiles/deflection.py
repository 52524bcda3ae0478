"""What the mass profiles share: the type of a deflection, and a way from it to the potential."""

from slit_hpc.model.arrays import Array

Deflection = tuple[Array, Array]  # alpha_x and alpha_y at each position, in arcseconds

SMALLEST_LENGTH = 1e-7  # arcseconds; lets a prior on a scale radius reach down to 0


def radial_product(x: Array, y: Array, alpha: Deflection, x0: float, y0: float) -> Array:
    """The scalar product r · α in square arcseconds, where r is measured from (x0, y0).

    For a potential ψ that grows as rⁿ, it equals n ψ (Euler's theorem).
    """
    return (x - x0) * alpha[0] + (y - y0) * alpha[1]
