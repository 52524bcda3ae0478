"""PyAutoLens's pixelised-source likelihood, timed in the Python environment that holds it.

    python autolens_peer.py LENS.npz

It reads an image with SIE + shear lenses and prints JSON. It imports nothing of slit_hpc.
It is written for autolens 2026.7.29.1, the last release for Python 3.11.
"""

import json
import sys
import time

import autolens as al
import numpy as np

MASK_RADIUS = 3.0  # arcseconds
PSF_SIDE = 21
MESH = 40, 40
REGULARISATION = 3.0


def load_dataset(arrays):
    scale = float(arrays["pixel_scale"])

    def plane(values):  # its first row is the top one
        return al.Array2D.no_mask(values[::-1].copy(), pixel_scales=scale)

    cut = slice((len(arrays["psf"]) - PSF_SIDE) // 2, (len(arrays["psf"]) + PSF_SIDE) // 2)
    psf = al.Convolver(plane(arrays["psf"][cut, cut]), normalize=True)
    dataset = al.Exposure(plane(arrays["image"]), plane(arrays["noise"]), psf)
    mask = al.Mask2D.circular(dataset.shape_native, MASK_RADIUS, scale)
    dataset = dataset.apply_mask(mask).apply_over_sampling(over_sample_size_pixelization=2)
    return dataset.apply_sparse_operator_cpu()


def fit(dataset, theta):
    theta_e, e1, e2, x, y, gamma1, gamma2 = map(float, theta)
    q = (1 - np.hypot(e1, e2)) / (1 + np.hypot(e1, e2))
    radius = theta_e * (1 + q) / (2 * np.sqrt(q))  # its own convention
    mass = al.mp.Isothermal(centre=(y, x), ell_comps=(e2, e1), einstein_radius=radius)
    shear = al.mp.ExternalShear(gamma_1=gamma1, gamma_2=gamma2)
    source = al.Pixelization(
        mesh=al.mesh.RectangularUniform(shape=MESH),
        regularization=al.reg.Constant(coefficient=REGULARISATION),
    )
    galaxies = [al.Galaxy(0.3, mass=mass, shear=shear), al.Galaxy(1.2, pixelization=source)]
    return al.FitImaging(dataset, al.Tracer(galaxies=galaxies))


def main(path):
    arrays = np.load(path)
    dataset = load_dataset(arrays)
    first = fit(dataset, arrays["points"][0])  # which compiles its kernels
    chi2_nu = float(first.chi_squared) / dataset.data.size
    seconds, values = [], [float(first.figure_of_merit)]
    for theta in arrays["points"]:
        began = time.process_time()
        values.append(float(fit(dataset, theta).figure_of_merit))
        seconds.append(time.process_time() - began)
    if not np.isfinite(values).all():
        raise SystemExit(f"its likelihoods are {values}")
    result = {"version": al.__version__, "seconds": float(np.median(seconds)), "chi2_nu": chi2_nu}
    print(json.dumps({**result, "pixels": int(dataset.data.size), "mesh": MESH}))


if __name__ == "__main__":
    main(sys.argv[1])
