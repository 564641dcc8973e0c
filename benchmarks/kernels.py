"""The mixture density and the product rule, in pairs of a point and a component."""

import functools

import jax
import numpy as np

import jaxbed as jb
from benchmarks.measure import alone, race, table, timed
from benchmarks.peers import scipy_logpdf, torch_logpdf

UNIT, SIZE, POINTS = jb.GaussianNoise(std=1.0), 8192, 512


def density(y, means):
    return jb.gmm_logpdf(y, means, UNIT)


def total(y, means):
    return density(y, means).sum()


def product_rule(means):
    problem = jb.Problem(lambda x, scale: scale * x, jb.Samples(means), UNIT)
    options = {"key": jax.random.key(0), "nodes": jb.MonteCarlo(len(means))}
    product, paired = (
        jb.eig_objective(problem, rule=rule, **options)
        for rule in (jb.Product(POINTS), jb.Paired(2**15))
    )
    assert abs(product(1.0) - paired(1.0)) < 0.02
    return jax.jit(product), jax.jit(jax.value_and_grad(product))


def column(dim):
    rng = np.random.default_rng(0)
    y, means = rng.normal(size=(2, SIZE, dim))
    singles, square = (
        (y.astype(np.float32), means.astype(np.float32)),
        rng.normal(size=(2048, 2048)),
    )
    (cold, ours), gradient = (
        timed(lambda: density(y, means)),
        jax.jit(jax.value_and_grad(total, (0, 1))),
    )
    np.testing.assert_allclose(ours, torch_logpdf(y, means, 64), atol=1e-10)
    np.testing.assert_allclose(ours[:512], scipy_logpdf(y[:512], means), atol=1e-10)
    blocks = race(
        {
            rows: functools.partial(torch_logpdf, y, means, rows)
            for rows in (8, 16, 32, 64, 128, 512)
        },
        2,
    )
    product, product_gradient = product_rule(means[:4096] / np.arange(1, dim + 1))
    pairs, products, matmul = SIZE**2, 4096**2 * POINTS, jax.jit(lambda a: a @ a)
    works = {
        "PyTorch": (pairs, lambda: torch_logpdf(y, means, min(blocks, key=blocks.get))),
        "SciPy": (pairs / 8, lambda: scipy_logpdf(y[: SIZE // 8], means)),
        "value": (pairs, lambda: density(y, means)),
        "gradient": (pairs, lambda: gradient(y, means)),
        "float32": (pairs, lambda: density(*singles)),
        "product": (products, lambda: product(1.0)),
        "product gradient": (products, lambda: product_gradient(1.0)),
        "xla": (2048**3, lambda: matmul(square)),
    }
    times = race({name: work for name, (_, work) in works.items()}, 7)
    rate = {name: count / times[name] / 1e6 for name, (count, _) in works.items()}
    # BLAS threads spin for a while after their work, so it goes last.
    peak = max(rate["xla"], 2048**3 / race({"blas": lambda: square @ square})["blas"] / 1e6)
    return {
        "blocked PyTorch, million pairs a second": f"{rate['PyTorch']:,.0f}",
        "`gmm_logpdf` × PyTorch": f"{rate['value'] / rate['PyTorch']:.2f}",
        "`gmm_logpdf` × SciPy": f"{rate['value'] / rate['SciPy']:.1f}",
        "`gmm_logpdf`, float32 × float64": f"{rate['float32'] / rate['value']:.2f}",
        "`gmm_logpdf`, with gradient ÷ value": f"{rate['value'] / rate['gradient']:.2f}",
        "`gmm_logpdf`, cold call in seconds": f"{cold:.2f}",
        "`Product` × PyTorch": f"{rate['product'] / rate['PyTorch']:.1f}",
        "`Product` ÷ the best matmul rate": f"{rate['product'] / peak:.0%}",
        "`Product`, with gradient ÷ value": f"{rate['product'] / rate['product gradient']:.2f}",
    }


def large_gradient():
    y, means = np.random.default_rng(0).normal(size=(2, 2**15, 10))
    return float(jax.jit(jax.value_and_grad(total, (0, 1)))(y, means)[0])


def run():
    low, high = column(3), column(20)
    _, peak = alone(large_gradient)
    memory = f"Value and gradient at N = M = 2^15, d = 10 peak at {peak:.0f} MiB for the process."
    return table(["", "d = 3", "d = 20"], [[k, low[k], high[k]] for k in low]) + f"\n\n{memory}"
