"""Effective samples for each likelihood call, of each kind of moves.

python benchmarks/moves.py                    on analytic distributions in 8 dimensions
python benchmarks/moves.py JOB [--r-pix R]    on a lens
"""

import argparse
from itertools import islice

import numpy as np

from slit_hpc import Posterior, load_job
from slit_hpc.sampling.convergence import diagnose
from slit_hpc.sampling.proposal import Gaussian
from slit_hpc.sampling.sampler import Target, empty_trace, extend
from slit_hpc.sampling.walkers import default_walkers

N = 8


def gaussian(x):
    return -0.5 * (x**2).sum(axis=1)


def banana(x):
    return gaussian(np.column_stack([x[:, 0], x[:, 1] - x[:, 0] ** 2 + 1, x[:, 2:]]))


def rough(x):
    """1.5 nats rms of ripples, each a small fraction of the posterior's width."""
    waves = 30 * np.random.default_rng(0).normal(size=(N, 50))
    return gaussian(x) + 0.3 * np.sin(x @ waves + np.arange(50)).sum(axis=1)


def analytic_targets():
    for name, log_prob, offset, width in [
        ("Gaussian", gaussian, 0, 1),
        ("Gaussian, Laplace fit 5 sd off and 3 times too narrow", gaussian, 5, 1 / 3),
        ("Gaussian, Laplace fit 10 times too wide", gaussian, 0, 10),
        ("banana", banana, 0, 1),
        ("rough, Laplace fit 2 sd off", rough, 2, 1),
    ]:
        laplace = Gaussian(np.full(N, offset / np.sqrt(N)), width * np.eye(N))
        yield name, Target(log_prob, laplace, np.full(N, -np.inf), np.full(N, np.inf))


def lens_target(path, r_pix):
    posterior = Posterior(load_job(path), r_pix)
    yield path, Target.around(lambda x: list(map(posterior, x)), posterior.job, posterior.pilot)


def measure(target, moves, steps):
    n = len(target.lower)
    walkers = default_walkers(n, 1)
    *_, trace = islice(extend(empty_trace(walkers, n, 0), target, moves), steps)
    found = diagnose(trace.samples, trace.log_prob, 400)
    acceptance = trace.accepted.mean() / steps
    return f"{moves}: tau {found.tau.max():.1f}, acceptance {acceptance:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", nargs="?")
    parser.add_argument("--r-pix", type=float, default=3)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--moves", nargs="+", default=["guided", "mixed", "stretch"])
    args = parser.parse_args()
    print("tau, of the worst parameter, is also the likelihood calls for each effective sample")
    for name, target in lens_target(args.job, args.r_pix) if args.job else analytic_targets():
        print(name, *(measure(target, moves, args.steps) for moves in args.moves), sep="; ")


if __name__ == "__main__":
    main()
