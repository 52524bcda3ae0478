"""From the pixels to a lens in the right basin.

`first_look` and `quasar_look` start from raw images, for `init`. `from_job` starts from a job's own
values, for the pilot fit. These terms are used throughout:

A view is a square around the lens, binned to large pixels. A lens vector holds the seven numbers of
an isothermal ellipsoid with shear, in the order of `compact_fit.LENS_KEYS`; `isothermal_lens` turns
one into a `Lens`, which traces rays. A clump is a compact, elliptical part of a source, and a lump
is the same shape in the image plane, unlensed. A hit is a possible cosmic ray.
"""
