"""The constants that shape the alignment of a lens's bands."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AlignmentSettings:
    """How far two bands may be apart, and what it takes to trust a match between them."""

    largest_shift: float = 1.0
    """The arcseconds by which the WCS, or the cut-outs' middles, may leave two bands apart."""

    safe_shift: float = 0.3
    """The shift in arcseconds up to which a match is trusted, however unlike the bands are. It is
    the smallest Einstein radius, so no shorter shift can lay an arc on the lens galaxy."""

    least_likeness: float = 0.7
    """The correlation of the two whole pictures that a longer shift needs. They then share half of
    their variance, which a galaxy and one of several lensed images do not."""

    least_evidence: float = 10.0
    """The gain in ln L over the median trial shift that a match needs. Noise does not reach it in
    a few hundred trials."""

    rival_evidence: float = 0.5
    """A match with this share of the best one's gain in ln L is its rival, as the gain of one
    object changes that much with its brightness and size."""

    best_correlation: float = 0.98
    """The most that a patch's correlation counts for. Colour gradients and the PSFs' errors keep
    even a bright object from matching better."""

    least_error: float = 0.03
    """The least error of a shift in arcseconds, as dust and colour gradients move a galaxy."""

    least_error_in_pixels: float = 0.5
    """The least error of a shift, in the pixels of the coarser band."""


ALIGNMENT = AlignmentSettings()
