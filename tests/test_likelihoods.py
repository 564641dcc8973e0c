"""Each kind of data against SciPy, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumerated import bernoulli_eig, death_eig, dose_eig, normal_grid, summed_eig
from problems import LAPLACE, death_process, dose_response, known
from scipy import stats
from scipy.special import entr, expit

import jaxbed as jb
from jaxbed._bounds.mixture.way import MixtureWay
from jaxbed._runtime.agreement import disagreement

STANDARD = jb.Normal(0, std=1)
MEANS, CHANCES = np.array([0.3, 2.0, 40.0]), np.array([0.2, 0.7, 0.1])


def censored(law, low, high):
    def log_probs(y):
        inner = np.where(y >= high, law.logsf(high), law.logpdf(y))
        return np.where(y <= low, law.logcdf(low), inner)

    return log_probs


FAMILIES = {
    "bernoulli": (jb.Bernoulli(), CHANCES, stats.bernoulli(CHANCES).logpmf),
    "logits": (jb.Binomial([3, 9, 2], logits=True), CHANCES, None),
    "binomial": (jb.Binomial(12), CHANCES, stats.binom(12, CHANCES).logpmf),
    "multinomial": (jb.Multinomial(7), CHANCES, stats.multinomial(7, CHANCES).logpmf),
    "poisson": (jb.Poisson(), MEANS, stats.poisson(MEANS).logpmf),
    "student": (jb.StudentNoise(3, scale=0.5), MEANS, stats.t(3, MEANS, 0.5).logpdf),
    "censored": (
        jb.Censored(jb.GaussianNoise(std=2.0), low=1.0, high=5.0),
        MEANS,
        censored(stats.norm(MEANS, 2), 1, 5),
    ),
    "censored student": (
        jb.Censored(jb.StudentNoise(4, scale=2.0), low=1.0),
        MEANS,
        censored(stats.t(4, MEANS, 2), 1, np.inf),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_and_samples_agree_with_scipy(name, key):
    likelihood, outputs, law = FAMILIES[name]
    law, rows = law or stats.binom([3, 9, 2], expit(CHANCES)).logpmf, np.tile(outputs, (4000, 1))
    on_host = likelihood._sample(np.random.default_rng(0), rows)
    on_device = np.asarray(likelihood._sample(key, jnp.asarray(rows)))
    logs = [law(y).reshape(len(y), -1).sum(axis=1) for y in (on_host, on_device)]
    assert stats.ttest_ind(*logs).pvalue > 1e-3
    for found in (
        likelihood._log_prob(on_host, rows),
        likelihood._log_prob(jnp.asarray(on_host), jnp.asarray(rows)),
        likelihood._pairs(*likelihood._factors(on_host, np.stack([outputs, outputs[::-1]])))[:, 0],
    ):
        np.testing.assert_allclose(found, logs[0], rtol=1e-6, atol=1e-9)


def differences(function, design, step=1e-4):
    steps = step * np.eye(len(design))
    return [(function(design + one) - function(design - one)) / (2 * step) for one in steps]


@pytest.mark.parametrize(
    ("problem", "exact", "design"),
    [(death_process, death_eig, [1.0, 1.0]), (dose_response, dose_eig, [-0.6, 0.1, 0.3])],
)
def test_summed_gradients_agree_with_differences(problem, exact, design, key):
    objective = jb.eig_objective(problem(), key=key, nodes=jb.Sobol(4096))
    value, slopes = jax.value_and_grad(objective)(design := np.array(design))
    assert value == pytest.approx(exact(design), abs=1e-3)
    np.testing.assert_allclose(slopes, differences(exact, design), atol=1e-3)


def counts_eig(time):
    rates = stats.gamma(2).ppf((np.arange(4000) + 0.5) / 4000)
    return summed_eig(stats.poisson.pmf(np.arange(120), time[0] * rates[:, None]))


def binary_eig(slope):
    x, weights = normal_grid(0, 1)
    return bernoulli_eig(expit(slope[0] * x[:, None] + np.array([0.0, 1.0])), weights)


def censored_eig(shift):
    x, weights = normal_grid(shift[0], 2, 401)
    edges = np.concatenate([[-np.inf], np.linspace(0, 20, 801), [np.inf]])
    return summed_eig(np.diff(stats.norm.cdf(edges - x[:, None])), weights)


OWN_BERNOULLI = jb.Likelihood(
    lambda y, logits: jnp.sum(y * logits - jnp.logaddexp(0, logits)),
    lambda key, logits: jax.random.bernoulli(key, jax.nn.sigmoid(logits)),
)
DRAWN = {
    "counts": (known("counts, t = 1").problem, counts_eig),
    "own yes or no": (
        jb.Problem(lambda x, d: d * x + jnp.array([0.0, 1.0]), STANDARD, OWN_BERNOULLI),
        binary_eig,
    ),
    "censored": (
        jb.Problem(lambda x, d: 2 * x + d, STANDARD, jb.Censored(jb.GaussianNoise(std=1), low=0)),
        censored_eig,
    ),
}


@pytest.mark.parametrize("name", DRAWN)
@pytest.mark.slow
def test_gradients_of_drawn_data_are_unbiased(name):
    (problem, exact), design = DRAWN[name], np.array([1.3])

    def slope(key):
        return jax.grad(jb.eig_objective(problem, key=key, nodes=jb.Sobol(512)))(design)[0]

    slopes = np.asarray(jax.lax.map(slope, jax.random.split(jax.random.key(1), 24)))
    (truth,), error = differences(exact, design), slopes.std() / 24**0.5
    assert error < 0.03 * truth
    assert slopes.mean() == pytest.approx(truth, abs=4 * error + 0.005 * truth)


def test_a_gaussian_written_by_hand_agrees_with_the_built_in_one(key):
    own = jb.Likelihood(
        lambda y, means: jax.scipy.stats.norm.logpdf(y, means, 0.2).sum(),
        lambda key, means: means + 0.2 * jax.random.normal(key, means.shape),
    )
    problem, truth, *_ = known("square, two modes")
    estimate = jb.eig(jb.Problem(problem.forward, problem.prior, own), key=key)
    assert estimate.converged
    assert estimate.lower <= truth <= estimate.upper


@pytest.mark.parametrize("library", ["numpyro.distributions", "distrax"])
def test_distributions_of_other_libraries(library, key):
    family = pytest.importorskip(library).Laplace
    noise = jb.Likelihood.of(lambda means: family(means, 1.0))
    estimate = jb.eig(jb.Problem(lambda x, _: 3 * x, STANDARD, noise), key=key)
    assert estimate.lower <= known("Laplace noise").truth <= estimate.upper
    assert estimate.converged


def test_counts_of_numpyro(key):
    noise = jb.Likelihood.of(pytest.importorskip("numpyro.distributions").Poisson)
    problem, truth, design, *_ = known("counts, t = 10")
    estimate = jb.eig(jb.Problem(problem.forward, problem.prior, noise), design, key=key)
    assert estimate.eig == pytest.approx(truth, rel=0.015)


def normal(key, means):
    return means + jax.random.normal(key, means.shape)


@pytest.mark.parametrize(
    ("log_prob", "sample", "message"),
    [
        (lambda y, m: -0.5 * jnp.sum((y - m) ** 2), normal, "not normalised"),
        (lambda y, m: jax.scipy.stats.norm.logpdf(y, m, 2.0).sum(), normal, "log_prob"),
        (lambda y, m: jax.scipy.stats.norm.logpdf(y, -m).sum(), normal, "log_prob"),
        (LAPLACE.log_prob, normal, "not the density of what sample draws"),
        (lambda y, m: jax.scipy.stats.norm.logpdf(y, m), normal, "Sum it"),
        (lambda y, m: jnp.sum(y * m), OWN_BERNOULLI.sample, "not normalised"),
        (lambda y, m: stats.norm.logpdf(y, m).sum(), normal, "jax.numpy"),
    ],
)
def test_a_likelihood_that_is_wrong(log_prob, sample, message, key):
    problem = jb.Problem(lambda x, _: jnp.tile(x, 2), STANDARD, jb.Likelihood(log_prob, sample))
    with pytest.raises(ValueError, match=message):
        jb.eig(problem, key=key)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (jb.Bernoulli(), r"no probability, for x = .*logits=True"),
        (jb.Binomial(3), "no probability, for x = "),
        (jb.Poisson(), "no mean of a count, for x = "),
    ],
)
def test_outputs_that_define_no_distribution_name_their_x(noise, message, key):
    problem = jb.Problem(lambda x, d: x + 0 * d, jb.Normal(0.5, std=1), noise)
    for driver in (
        lambda: jb.eig(problem, 0.0, key=key),
        lambda: jb.optimize(problem, jb.Box(0, 1), key=key),
        lambda: jb.condition(problem, 0.0, [1], key=key),
    ):
        with pytest.raises(ValueError, match=message):
            driver()
    assert np.isnan(jb.eig_objective(problem, key=key, nodes=jb.Sobol(64))(0.0))


@pytest.mark.parametrize(
    ("noise", "y", "message"),
    [
        (jb.Bernoulli(), [1, 2], r"y\[1\] is 2"),
        (jb.Binomial(3), [1.5, 2], r"y\[0\] is 1.5"),
        (jb.Poisson(), [1, -1], r"y\[1\] is -1"),
        (jb.Multinomial(4), [1, 2], "sum to 4"),
        (jb.Censored(jb.GaussianNoise(std=1), low=0), [1, -0.2], r"y\[1\] is -0.2"),
    ],
)
def test_impossible_data_name_their_entry(noise, y, message, key):
    problem = jb.Problem(lambda x, _: jnp.append(x, 1 - x), jb.Uniform(0, 1), noise)
    with pytest.raises(ValueError, match=message):
        jb.condition(problem, None, y, key=key)


def test_what_is_gaussian_by_nature_refuses(key):
    problem = jb.Problem(lambda x, _: x, STANDARD, jb.Bernoulli(logits=True))
    for call in (
        lambda: jb.eig_objective(problem, key=key, rule=jb.Product(8)),
        lambda: jb.evidence_entropy(problem, key=key, nodes=jb.Sobol(8), rule=jb.Paired(8)),
        lambda: jb.models.linear_eig(problem),
    ):
        with pytest.raises(ValueError, match=r"Gaussian.*Use"):
            call()


def test_high_gains_of_counts_go_through_importance_sampling(key):
    # At these means a count is as good as a Gaussian of the same variance.
    prior = jb.LogNormal(np.full(4, np.log(1e5)), std=0.5)
    estimate = jb.eig(jb.Problem(lambda x, _: x, prior, jb.Poisson()), key=key)
    assert (estimate.method, estimate.converged) == ("importance", True)
    assert estimate.eig == pytest.approx(4 * np.log(0.5 * 1e5**0.5), rel=0.01)


def test_a_target_under_yes_or_no_answers(key):
    problem = jb.Problem(
        lambda x, _: jnp.full(2, 2 * x[0] + x[1]),
        jb.Normal([0, 0], std=1),
        jb.Bernoulli(logits=True),
    )
    z, weights = normal_grid(0, 1, 201)
    chances = stats.binom.pmf(np.arange(3), 2, expit(2 * z[:, None, None] + z[:, None]))
    truth = summed_eig(np.einsum("tnk,n->tk", chances, weights), weights)
    estimate = jb.eig(problem, key=key, target=[0], rtol=0.05)
    assert estimate.lower <= truth <= estimate.upper
    assert estimate.converged


@pytest.mark.parametrize("total", [5, 10**7])
def test_ratios_of_likelihoods_keep_their_digits_in_float32(total, single):
    chances = np.float32(0.4 + np.arange(-3, 4)[:, None] * min(0.5 / total**0.5, 0.1))
    both = np.hstack([chances, 1 - chances])
    counts = np.array([[0.4, 0.6]]) * total
    for noise, y, outputs in [
        (jb.Poisson(), counts[:, :1], chances * total),
        (jb.Poisson(), np.zeros((1, 1)), chances),
        (jb.Binomial(total), counts[:, :1], chances),
        (jb.Binomial(total, logits=True), counts[:, :1], np.log(chances / (1 - chances))),
        (jb.Multinomial(total), counts, both),
    ]:
        exact = noise._log_prob(y, outputs.astype(float))
        found = noise._log_prob(jnp.float32(y), jnp.asarray(outputs))
        np.testing.assert_allclose(np.diff(found), np.diff(exact), atol=5e-3)


def test_float32(key, single):
    for name in ("death process", "counts, t = 10", "Student noise"):
        problem, truth, design, *_ = known.__wrapped__(name)
        assert jb.eig(problem, design, key=key).eig == pytest.approx(truth, rel=0.015)


@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
def test_more_data_are_not_drawn_where_only_more_nodes_would_help(key, monkeypatch):
    steps, refine = [], MixtureWay.refine
    monkeypatch.setattr(
        MixtureWay, "refine", lambda way, step: steps.append(step) or refine(way, step)
    )
    problem = jb.Problem(lambda x, _: 1e4 * x, jb.Uniform([0, 0], 1), jb.Poisson())
    assert not jb.eig(problem, key=key, max_evaluations=256).converged
    assert max(step.data for step in steps) <= 8192


@pytest.mark.parametrize("side", ["low", "high"])
def test_an_offset_does_not_change_what_is_censored(side, key):
    """In units of the noise, y is max(2 x + noise, 0), or its mirror image."""
    x, y = stats.norm.ppf((np.arange(2000) + 0.5) / 2000), (np.arange(1500) + 0.5) / 100
    densities, atoms = stats.norm.pdf(y[:, None] - 2 * x), stats.norm.cdf(-2 * x)
    truth = np.sum(entr(densities.mean(axis=1)) - entr(densities).mean(axis=1)) / 100
    truth += entr(atoms.mean()) - entr(atoms).mean()
    noise = jb.Censored(jb.GaussianNoise(std=0.01), **{side: 101_325.0})
    found = jb.eig(jb.Problem(lambda x, _: 101_325 + 0.02 * x, STANDARD, noise), key=key)
    assert found.lower <= truth <= found.upper


@pytest.mark.parametrize("is_double", [True, False])
def test_a_limit_is_known_in_either_precision(is_double, key):
    """Float32 rounds 1000.2 up, and 1000.3 down, by a hundredth of this noise."""
    for limit, y in [(1000.2, 1000.2), (1000.3, np.float32(1000.3))]:
        with jax.enable_x64(is_double):
            noise = jb.Censored(jb.GaussianNoise(std=1e-3), high=limit)
            problem = jb.Problem(lambda x, _: x, jb.Samples([limit - 1, limit, limit + 1]), noise)
            weights = jb.condition(problem, None, [y], key=key).prior.weights
        np.testing.assert_allclose(weights, [0, 1 / 3, 2 / 3], atol=1e-3)


@pytest.mark.parametrize("beyond", [0.3, 0.04, 0.005, 0.0005])
def test_an_atom_of_any_weight_passes_the_check(beyond):
    """A lifetime that is cut off at the end of a study."""
    end = -np.log(beyond)
    y = np.minimum(np.random.default_rng(0).exponential(size=(8192, 1)), end)
    assert disagreement(y, -y[:, 0]) is None


def test_a_scan_that_starts_in_float32(key, single):
    start = jnp.zeros(())

    def log_prob(y, means):
        def step(last, error):
            return error, jax.scipy.stats.norm.logpdf(error, 0.8 * last)

        return jax.lax.scan(step, start, y - means)[1].sum()

    def sample(key, means):
        normals = jax.random.normal(key, means.shape)
        return means + jax.lax.scan(lambda last, z: (0.8 * last + z,) * 2, start, normals)[1]

    prior, noise = jb.Normal(0, std=1), jb.Likelihood(log_prob, sample)
    problem = jb.Problem(lambda x, _: x * jnp.ones(4), prior, noise)
    found, information = jb.eig(problem, key=key, rtol=0.1), 1 + 3 * 0.2**2
    assert found.lower <= np.log1p(information) / 2 <= found.upper
    after = jb.condition(problem, None, np.ones(4), key=key).prior
    assert after.std[0] == pytest.approx((1 + information) ** -0.5, rel=0.05)
