"""The generated problems are what they claim to be, and so are their answers."""

import collections

import jax
import numpy as np
import pytest
from generated import data, priors, quadrature
from generated.factors import FACTORS, Levels, Scale, levels_of
from generated.problems import generate

SCALE, Z = Scale(np.asarray(30.0), np.asarray(0.01)), np.linspace(-3, 3, 12)


def test_a_thousand_seeds_meet_every_level_often():
    drawn = zip(*map(levels_of, range(50_000, 51_000)), strict=True)
    for levels, own in zip(FACTORS, drawn, strict=True):
        counts = collections.Counter(own)
        assert min(counts[level] for level in levels if level != priors.MANY) >= 50
    assert sum(levels_of(seed).prior == priors.MANY for seed in range(60_000, 62_000)) >= 50


def test_a_chain_has_the_covariance_of_its_links():
    stated, quantiles = priors.chain(5, SCALE)
    ours = SCALE.standard(jax.vmap(stated().from_latent)(np.eye(5))).T
    for root in (ours, quantiles(np.eye(5))):
        np.testing.assert_allclose(root @ root.T, 0.8 ** abs(np.arange(5) - np.c_[:5]), atol=1e-9)


def test_quadrature_gives_the_closed_forms_of_a_linear_model():
    rows, seen, aim = np.array([[1, 0.4], [-0.3, 0.8]]), np.array([2.0, 1]), np.array([0.5, -1])
    kind, prior = (
        data.Gaussian(0.3, Scale()),
        priors.plane("normal", Scale(), np.random.default_rng(0)),
    )
    grid = quadrature.grid_of(prior, lambda x: -0.5 * (x @ seen - 1.5) ** 2, 24)
    tables = [
        quadrature.chances(kind.log_prob, kind.outcomes(own, grid.weights), own, grid.weights)
        for own in rows @ grid.x.T
    ]
    before = np.linalg.inv(precision := np.eye(2) + np.outer(seen, seen))
    after = np.linalg.inv(precision + rows.T @ rows / 0.3**2)
    pairs = [
        (
            quadrature.about_all(grid, tables),
            np.log(np.linalg.det(before) / np.linalg.det(after)) / 2,
        ),
        (quadrature.about_the_first(grid, tables), np.log(before[0, 0] / after[0, 0]) / 2),
        (
            quadrature.about_a_forecast(grid, tables, grid.x @ aim, 0.4),
            np.log((aim @ before @ aim + 0.16) / (aim @ after @ aim + 0.16)) / 2,
        ),
        (quadrature.std_after(grid, tables, grid.x @ aim), np.sqrt(aim @ after @ aim)),
    ]
    np.testing.assert_allclose(*np.transpose(pairs), rtol=1e-4)


@pytest.mark.parametrize("name", data.KINDS)
def test_outcomes_hold_all_of_the_mass(name):
    kind, signal = data.KINDS[name](np.asarray(0.2), SCALE), np.linspace(-4, 4, 9)
    y, measures = kind.outcomes(signal, np.full(9, 1 / 9))
    with np.errstate(over="ignore"):
        masses = np.exp(kind.log_prob(y, signal[:, None])) @ measures
    np.testing.assert_allclose(masses, 1, rtol=1e-4)


@pytest.mark.parametrize("name", data.KINDS)
def test_data_are_stated_as_they_are_integrated(name):
    """A change of units cancels from a ratio of likelihoods."""
    kind, rng = data.KINDS[name](np.asarray(0.5), SCALE), np.random.default_rng(0)
    design = np.array([0.3, 1.0, 2.0])[: 1 if name == "ratings" else 3]
    signals = rng.normal(0, 0.5, size=(2, len(design)))
    y = kind.sample(signals[0], design, rng)
    ours = kind.log_prob(kind.independent(y, design), kind.independent(signals, design)).sum(axis=1)
    outputs = kind.outputs(signals, np).reshape(2, -1)
    stated = (
        kind.stated().at(design)._log_prob(np.tile(np.ravel(kind.reported(y)), (2, 1)), outputs)
    )
    assert np.diff(stated) == pytest.approx(np.diff(ours), rel=1e-6)


@pytest.mark.parametrize("level", priors.FAMILIES)
def test_priors_are_stated_as_they_are_integrated(level):
    for family in priors.FAMILIES[level]:
        margin = family(np.random.default_rng(0))
        stated = jax.vmap(margin.stated(SCALE).from_latent)(Z[:, None])[:, 0]
        np.testing.assert_allclose(SCALE.standard(stated), margin.quantile(Z), atol=1e-4)


@pytest.mark.parametrize("level", priors.INVERTIBLE)
def test_a_hidden_model_finds_its_latents(level):
    family, latent = priors.INVERTIBLE[level]
    np.testing.assert_allclose(latent(family(None).quantile(Z), np), Z, atol=1e-9)


@pytest.mark.parametrize("gain", FACTORS.gain)
def test_a_seed_gives_one_problem(gain):
    levels = Levels("skewed", "correlated", gain, "a forecast", 1, "float32", "units", "compiled")
    first, again, other = (generate(levels, seed) for seed in (3, 3, 4))
    assert first.truth == again.truth != other.truth
    np.testing.assert_array_equal(first.earlier, again.earlier)


def test_a_std_that_lies_in_the_lightest_points_is_kept():
    """Each parameter is ±1, and the data have all but ruled out +1 for the first."""
    coin = priors.Margin(None, np.sign, (0.0,), is_discrete=True)
    prior = priors.Plane(None, np.sign, [coin, coin])
    grid = quadrature.grid_of(prior, lambda x: -40.0 * (x[:, 0] > 0), 14)
    without_news = [np.ones((len(grid.x), 1))]
    found = quadrature.std_after(grid, without_news, grid.x[:, 0])
    np.testing.assert_allclose(found, 2 * np.exp(-20), rtol=1e-6)
