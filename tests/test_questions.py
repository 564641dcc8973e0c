"""Gains about a target and posterior variances, before and after data, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import entr, expit, ndtr

import jaxbed as jb
from jaxbed._bounds.allowances import tail_shapes
from jaxbed._bounds.mixture.data import thinned
from jaxbed._bounds.sample import Sample

NOISE, PLANE = jb.GaussianNoise(std=0.25), jb.Normal([0, 0], std=1)
W = np.linspace(-5, 5, 161)
A, B = np.meshgrid(W, W, indexing="ij")
PRIOR, Y = stats.norm.pdf(A) * stats.norm.pdf(B), np.linspace(-4, 4, 81)


def bent(a, b, d, xp=np):
    return 2 * xp.tanh(0.6 * a - 0.4 * d * b + 0.25 * a * b)


def forward(x, d):
    return bent(x[0], x[1], d, jnp)


def information(joint):
    joint = joint / joint.sum()
    return entr(joint.sum(0)).sum() + entr(joint.sum(1)).sum() - entr(joint).sum()


def about_the_first(mass, chances):
    return information(np.einsum("ab,aby->ay", mass, chances))


def holds(found, truth):
    return found.converged and found.lower <= truth <= found.upper


@pytest.mark.parametrize("is_after_data", [False, True])
def test_an_index_of_two_takes_few_runs(is_after_data, key):
    problem, mass = jb.Problem(forward, PLANE, NOISE), PRIOR
    if is_after_data:
        problem = jb.condition(problem, -1.0, [0.5], key=key)
        mass = mass * stats.norm.pdf(0.5, bent(A, B, -1), 0.25)
    truth = about_the_first(mass, stats.norm.pdf(Y, bent(A, B, 1)[..., None], 0.25))
    assert holds(
        jb.eig(problem, 1.0, key=key, target=[0], rtol=0.03, max_evaluations=50_000), truth
    )


def test_an_index_after_many_yes_or_no_trials(key, single):
    """The gain is a hundredth of a nat, and the posterior skewed."""

    def chance(a, b, level, xp=np):
        return 0.74 + 0.24 * xp.tanh(xp.exp(b) * (level - a))

    levels, rng = np.linspace(-1, 2, 40), np.random.default_rng(1)
    y = rng.random(40) < chance(0.3, 0.8, levels)
    prior = jb.Normal([0, 0], std=1)
    problem = jb.Problem(lambda x, at: chance(x[0], x[1], at, jnp), prior, jb.Bernoulli())
    mass = PRIOR * stats.bernoulli.pmf(y, chance(A[..., None], B[..., None], levels)).prod(-1)
    truth = about_the_first(mass, stats.bernoulli.pmf([0, 1], chance(A, B, 0.6)[..., None]))
    after = jb.condition(problem, levels, y, key=key)
    assert holds(jb.eig(after, 0.6, key=key, target=[0], rtol=0.03), truth)


def test_an_index_on_which_the_data_depend_at_a_fine_scale(key):
    """Were the index read at any resolution that nodes afford, it would seem to tell nothing."""
    problem = jb.Problem(lambda x, _: jnp.sin(3000 * x[0]) + 0.2 * x[1], PLANE, NOISE)
    phases = np.sin(np.pi * (np.arange(200) + 0.5) / 200 - np.pi / 2)
    truth = information(stats.norm.pdf(Y, phases[:, None], np.hypot(0.2, 0.25)))
    assert holds(jb.eig(problem, key=key, target=[0], rtol=0.05), truth)


@pytest.mark.parametrize("entries", [1, 3])
def test_forecasts_whose_readings_are_summed_or_drawn(entries, key):
    """The model is linear, and a `Likelihood` hides that."""
    rows, seen = np.array([[1, 0.5], [0.3, -1], [1, 1]])[:entries], np.array([[0.8, 0.6]])
    noise = jb.Likelihood(
        lambda y, mean: jax.scipy.stats.norm.logpdf(y, mean).sum(),
        lambda key, mean: mean + jax.random.normal(key, mean.shape),
    )
    after = np.linalg.inv(np.eye(2) + seen.T @ seen)
    sizes = [
        np.linalg.det(rows @ own @ rows.T + 0.25 * np.eye(entries)) for own in (np.eye(2), after)
    ]
    problem = jb.Problem(lambda x, _: seen @ x, PLANE, noise)
    target = jb.Forecast(lambda x: rows @ x, resolution=0.5)
    assert holds(
        jb.eig(problem, key=key, target=target, rtol=0.04), np.log(sizes[0] / sizes[1]) / 2
    )


@pytest.mark.parametrize("target", ["index", "forecast"])
def test_a_high_gain_about_a_target_after_data(target, key):
    rng = np.random.default_rng(0)
    seen, new, aim = rng.normal(size=(2, 5)) * 30, rng.normal(size=(4, 5)) * 300, np.eye(5)[0]
    before = np.linalg.inv(np.eye(5) + seen.T @ seen)
    after = np.linalg.inv(np.eye(5) + seen.T @ seen + new.T @ new)
    blur = 1e-6 * (target == "forecast")
    truth = 0.5 * np.log((before[0, 0] + blur) / (after[0, 0] + blur))
    prior = jb.LogNormal(np.zeros(5), std=1)
    problem = jb.Problem(lambda x, rows: rows @ jnp.log(x), prior, jb.GaussianNoise(std=1.0))
    problem = jb.condition(problem, seen, [5.0, -20.0], key=key)
    asked = jb.Forecast(lambda x: aim @ jnp.log(x), resolution=1e-3) if blur else [0]
    found = jb.eig(problem, new, key=key, target=asked, rtol=0.02)
    assert found.method == "importance" and holds(found, truth)


def test_the_std_after_data_under_skewed_priors():
    a, b = stats.gamma(2).ppf(ndtr(A)), np.exp(0.5 * B)
    mass = PRIOR * stats.norm.pdf(0.5, bent(a - 2, b, -1), 0.25)
    joint = np.einsum("ab,aby->ay", mass, stats.norm.pdf(Y, bent(a - 2, b, 1)[..., None], 0.25))
    joint, a = joint / joint.sum(), a[:, 0]
    truth = np.sqrt(joint.sum(1) @ a**2 - np.sum((a @ joint) ** 2 / joint.sum(0)))
    prior = jb.Independent(stats.gamma(2), jb.LogNormal(0, std=0.5))
    problem = jb.Problem(lambda x, d: bent(x[0] - 2, x[1], d, jnp), prior, NOISE)
    covered = 0
    for key in map(jax.random.key, range(10)):
        after = jb.condition(problem, -1.0, [0.5], key=key, particles=1024)
        covered += holds(jb.uncertainty(after, 1.0, key=key, target=[0]), truth)
    assert covered >= 9


def test_the_mass_of_two_narrow_modes_in_many_dimensions(key):
    prior = jb.Normal(np.r_[0.4, np.zeros(7)], std=1)
    problem = jb.Problem(lambda x, _: x.at[0].set(x[0] ** 2), prior, jb.GaussianNoise(std=0.02))
    found = jb.condition(problem, None, np.r_[1, np.full(7, -0.2)], key=key, particles=2048).prior
    mass, truth = found.weights @ (found.points[:, 0] < 0), expit(-0.8)
    assert abs(mass - truth) < 4 * np.sqrt(truth * (1 - truth) / found.effective_size)


def test_a_mode_too_light_for_the_particles_is_in_the_interval(key):
    """Its mass is 5e-5, and telling it from the other is a third of the gain."""
    x = np.linspace(-3, 3, 6001)
    mass = stats.norm.pdf(x, 1, 0.45) * stats.norm.pdf(1, x**2, 0.02)
    truth = information(mass[:, None] * stats.norm.pdf(np.linspace(-3, 3, 121), x[:, None], 0.2))
    sharp = jb.Problem(lambda x, _: x**2, jb.Normal(1, std=0.45), jb.GaussianNoise(std=0.02))
    after = jb.condition(sharp, None, [1.0], key=key).prior
    problem = jb.Problem(lambda x, _: x, after, jb.GaussianNoise(std=0.2))
    assert holds(jb.eig(problem, key=key, rtol=0.05), truth)


@pytest.mark.parametrize(("std", "can_tell"), [(0.7, True), (2.0, False)])
def test_heavy_tails_open_the_interval(std, can_tell, key, recwarn):
    problem = jb.Problem(lambda x, _: x[:1], PLANE, jb.GaussianNoise(std=1.0))
    forecast = jb.Forecast(lambda x: jnp.exp(std * (x[0] + x[1]) / 2**0.5), resolution=1.0)
    truth = np.sqrt(np.exp(2 * std**2) * (1 - np.exp(-0.75 * std**2)))
    found = jb.uncertainty(problem, None, key=key, target=forecast, max_evaluations=70_000)
    assert found.lower[0] <= truth <= found.upper[0] and found.converged == can_tell
    assert can_tell or "tail" in found.warnings[0]


def test_a_model_may_fail_where_only_widened_nodes_go(key):
    def failing(x, d):
        return jnp.where(jnp.abs(x[0]) < 4.7, forward(x, d), jnp.nan)

    truth = about_the_first(PRIOR, stats.norm.pdf(Y, bent(A, B, 1)[..., None], 0.25))
    assert holds(
        jb.eig(jb.Problem(failing, PLANE, NOISE), 1.0, key=key, target=[0], rtol=0.03), truth
    )
    broken = jb.Problem(lambda x, d: jnp.where(x[0] < 3, forward(x, d), jnp.nan), PLANE, NOISE)
    with pytest.raises(ValueError, match="NaN or infinity for x"):
        jb.eig(broken, 1.0, key=key, target=[0])


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.5, 1.5])
def test_the_shape_of_a_pareto_tail_is_found(shape):
    terms = stats.genpareto(shape).rvs((20_000, 5), np.random.default_rng(0))
    assert tail_shapes(terms).mean() == pytest.approx(shape, abs=0.1)


def test_thinned_data_keep_the_mean_and_lose_most_noise():
    rng = np.random.default_rng(0)
    means, weights = rng.uniform(2, 30, (1024, 2)), rng.dirichlet(np.ones(1024))
    sample = Sample.of(means, jb.StudentNoise(9, scale=3.0), weights, np.arange(1024) % 8, 0.0)
    found = [thinned(sample, 2048, rng) for _ in range(30)]
    errors = [
        one.weights @ one.factors.of_data.prod(axis=1) - weights @ means.prod(1) for one in found
    ]
    assert abs(np.mean(errors)) < 3 * stats.sem(errors)
    assert np.std(errors) < 0.25 * means.prod(axis=1).std() / np.sqrt(2048)


def test_several_ratings_are_one_measurement(key):
    cuts, stimuli = np.array([-40, -1, 0.5, 40]), np.array([-0.4, 0.7])
    first, second = (np.diff(ndtr(cuts - 2 * (d - W[:, None]))) for d in stimuli)
    joint = stats.norm.pdf(W)[:, None] * (first[..., None] * second[:, None]).reshape(-1, 9)

    def classes(x, d):
        return jnp.diff(jax.scipy.special.ndtr(cuts - 2 * (d[:, None] - x)))

    problem = jb.Problem(classes, jb.Normal(0, std=1), jb.Multinomial(1))
    assert holds(jb.eig(problem, stimuli, key=key), truth := information(joint))
    assert jb.eig_objective(problem, key=key)(stimuli) == pytest.approx(truth, rel=0.01)
    after = jb.condition(problem, stimuli, [[0, 1, 0], [0, 0, 1]], key=key).prior
    assert after.mean[0] == pytest.approx(np.average(W, weights=joint[:, 5]), abs=0.01)
    with pytest.raises(ValueError, match="sum to 1 in each"):
        jb.condition(problem, stimuli, [[1, 1, 0], [0, 0, 0]], key=key)


@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
def test_select_takes_each_experiments_classes_as_a_group(key):
    x = stats.norm.ppf((np.random.default_rng(0).permutation(512) + 0.5) / 512)
    chances = [np.diff(ndtr(np.array([-40, -1, 0.5, 40]) - k * x[:, None])) for k in (0.5, 2, 1)]
    table, groups = np.hstack(chances), {"a": [0, 1, 2], "b": [3, 4, 5], "c": [6, 7, 8]}
    found = jb.select(table, jb.Multinomial(1), 2, key=key, groups=groups)
    assert sorted(found.columns) == list(range(3, 9))
    joint = (chances[1][..., None] * chances[2][:, None]).reshape(-1, 9)
    assert holds(found.estimate, information(joint / len(x)))
    with pytest.raises(ValueError, match="one of the groups"):
        jb.select(table, jb.Multinomial(1), 2, key=key)


def gain_at_w(chances):
    """For a row of chances at each of `W`."""
    return information(chances * stats.norm.pdf(W)[:, None] / stats.norm.pdf(W).sum())


def past_a_limit(means):
    """The gain of one reading with unit noise and a limit at 0, for these means at `W`."""
    y = np.arange(0.005, 8, 0.01)
    return gain_at_w(np.column_stack([ndtr(-means), 0.01 * stats.norm.pdf(y - means[:, None])]))


def rare_answers(chances, count):
    return gain_at_w(stats.binom.pmf(np.arange(count + 1), count, chances[:, None]))


COINS = jb.Likelihood(
    lambda y, p: jax.scipy.stats.bernoulli.logpmf(y, p).sum(),
    lambda key, p: jax.random.bernoulli(key, p).astype(float),
)


@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
@pytest.mark.parametrize(
    ("noise", "target", "atol"),
    [
        (jb.Censored(jb.GaussianNoise(std=1.0), low=0), None, 1e-3),
        (jb.CensoredSeries(jb.GaussianNoise(std=1), 0, low=0), None, 1e-3),
        (COINS, [0], 1e-3),
        pytest.param(jb.Bernoulli(), None, 1e-7, marks=pytest.mark.slow),
    ],
)
def test_a_gain_that_lies_in_outcomes_too_rare_to_simulate(noise, target, atol, key):
    if isinstance(noise, jb.Censored | jb.CensoredSeries):
        forward, truth = lambda x, _: 0.3 * x[:1] - 4.8, past_a_limit(0.3 * W - 4.8)
    else:
        forward = lambda x, _: jnp.full(20, 1e-7 * jnp.exp(x[0]))  # noqa: E731
        truth = rare_answers(1e-7 * np.exp(W), 20)
    problem = jb.Problem(forward, PLANE, noise)
    found = jb.eig(problem, key=key, target=target, atol=atol, max_evaluations=4096)
    assert 1e-6 < truth < 1e-5
    assert found.lower <= truth <= found.upper < 1e-3
