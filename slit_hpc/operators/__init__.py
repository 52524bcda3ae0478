"""The linear operators of the data model, each with its exact adjoint.

An image is modelled as H F s, and compared with the data through W:

    s    the pixels of the source, which lie on a `mesh`
    F    `lensing`, which averages the source over each pixel's `rays`
    H    `optics`, which blurs with the `psf` and bins into pixels
    W    `whitening`, which divides out the noise, and includes any `marginalisation`
    Φ    the `starlet` transform, in which the source is sparse; `pyramid` is its fast form
"""
