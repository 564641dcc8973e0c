"""Searches, tables, files and flags for data that are not Gaussian."""

import jax
import numpy as np
import pytest
from commands import answer, refusal, written
from enumerated import bernoulli_eig, death_eig, dose_eig, logistic_eig, normal_grid, summed_eig
from problems import LAPLACE, death_process, dose_response, known, logistic_regression
from scipy import stats
from scipy.special import expit

import jaxbed as jb

lenient = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
LENGTHS = np.arange(1, 15)
SPANS = np.random.default_rng(0).normal(7, 2, (4000, 1))


@pytest.mark.parametrize(
    ("problem", "box", "exact", "least"),
    [
        (death_process, jb.Box([0, 0], 10), death_eig, 0.998 * 0.98327120),
        (dose_response, jb.Box([-1, -1], 1), dose_eig, 0.998 * 0.6577694),
        (logistic_regression, jb.Box(-np.ones((6, 4)), 1), logistic_eig, 1.98),
    ],
)
@pytest.mark.slow
def test_the_best_designs_are_found(problem, box, exact, least, key):
    assert exact(np.asarray(jb.optimize(problem(), box, key=key).design)) >= least


def test_compare_ranks_lengths(key):
    found = jb.compare(known("working memory, 7").problem, [5.0, 7.0], key=key)
    assert found.lower[1, 0] <= 0.2311383 - 0.1765997 <= found.upper[1, 0]
    assert found.lower[1, 0] > 0.04


@lenient
def test_a_table_of_chances_counts_or_means(key):
    rates = np.random.default_rng(1).gamma(2, size=(4000, 1))
    for outputs, noise, name in [
        (SPANS - [7] * 10, jb.Bernoulli(logits=True), "working memory, ten trials"),
        (10 * rates, jb.Poisson(), "counts, t = 10"),
        (1.5 * SPANS, LAPLACE, "Laplace noise"),
    ]:
        estimate = jb.eig_from_outputs(outputs, noise, key=key)
        assert estimate.lower <= known(name).truth <= estimate.upper < estimate.lower + 0.1


@lenient
def test_a_forecast_from_yes_or_no_answers(key):
    table = np.column_stack([expit(SPANS - [6, 8]), SPANS])
    estimate = jb.eig_from_outputs(table, jb.Bernoulli(), key=key, target=[2])
    x, weights = normal_grid(7, 2)
    truth = bernoulli_eig(expit(x[:, None] - [6, 8]), weights)
    assert 0.7 * truth < estimate.lower <= truth <= estimate.upper


@lenient
def test_select_finds_the_best_pair_of_doses(key):
    doses, rng = np.linspace(-1, 1, 15), np.random.default_rng(0)
    middle, slope = rng.uniform([-1, 6], [1, 8], (2000, 2)).T[..., None]
    found = jb.select(expit(slope * (doses - middle)), jb.Bernoulli(), 2, key=key)
    np.testing.assert_allclose(np.sort(doses[list(found.columns)]), [-2 / 7, 2 / 7])
    assert found.estimate.lower <= dose_eig([-2 / 7, 2 / 7]) <= found.estimate.upper
    assert sum(found.gains) == pytest.approx(found.estimate.eig, abs=0.01)


@lenient
def test_select_prefers_a_small_spread_of_rare_counts(key):
    z = np.random.default_rng(0).uniform(-1, 1, (500, 1))
    table = np.hstack([1e4 + 50 * z, 10 + 9 * z, 0 * z - 1])
    assert jb.select(table, jb.Poisson(), 1, key=key, exclude=[2]).columns == (1,)
    with pytest.raises(ValueError, match=r"no mean of a count, for the run"):
        jb.select(table, jb.Poisson(), 1, key=key)


def test_flags(tmp_path):
    path = tmp_path / "runs.csv"
    header = ",".join(f"length{length}" for length in LENGTHS)
    np.savetxt(path, SPANS - LENGTHS, delimiter=",", header=header, comments="")
    found = answer("select", path, "-k", 1, "--likelihood", "bernoulli", "--logits")
    assert found["selected"] == ["length7"]
    ten = ("--likelihood", "binomial", "--trials", 10, "--logits", "--columns", "length7")
    found = answer("eig", path, *ten)
    assert found["lower"] <= 0.9196289 <= found["upper"]
    limit = ("--noise-std", 2 / 3, "--censor-low", 1 / 3, "--columns", "length7")
    found = answer("eig", path, *limit)
    assert found["lower"] <= known("detection limit").truth <= found["upper"]
    for flags, message in [
        (("--likelihood", "binomial"), "need --trials"),
        (("--likelihood", "poisson", "--noise-std", 1), "--noise-std is not for poisson"),
        (("--noise-std", 1, "--df", 3), "--df is not for gaussian"),
        (("--likelihood", "gamma"), "Choose from"),
        (("--likelihood", "bernoulli"), "no probability"),
    ]:
        assert message in refusal("eig", path, *flags)


MODEL = """
import jaxbed as jb
problem = jb.Problem(lambda x, d: x - d, jb.Normal(7, std=2), jb.GaussianNoise(std=1))
"""
FILE = """
[model]
kind = "python"
file = "memory.py"
[design]
low = 1
high = 14
fixed = 7
[noise]
"""


def test_problem_files(tmp_path):
    written(tmp_path / "memory.py", MODEL)

    def file(noise):
        return written(tmp_path / "p.toml", FILE + noise)

    best = answer("place", file('kind = "bernoulli"\nlogits = true'))
    assert best["design"] == pytest.approx(7, abs=0.1)
    assert best["lower"] <= 0.2311383 <= best["upper"]
    found = answer("eig", file(f'kind = "student"\ndf = 3\nscale = {2 / 3}'))
    assert found["eig"] == pytest.approx(0.872547, rel=0.015)
    assert "std is not for poisson" in refusal("eig", file('kind = "poisson"\nstd = 1'))


def test_a_std_from_the_model_has_scipys_density_and_atoms(key):
    noise, outputs = jb.Likelihood.gaussian(low=0.0, high=2.0), np.array([1, 1, 1, 0.5, 1, 2.0])
    laws = stats.norm(*outputs.reshape(2, 3))
    expected = laws.logcdf(0)[0] + laws.logpdf(0.7)[1] + laws.logsf(2)[2]
    assert noise.log_prob(np.array([0, 0.7, 2]), outputs) == pytest.approx(expected)
    assert noise.log_prob(np.array([0, 0.7, 2.1]), outputs) == -np.inf
    drawn = jax.vmap(noise.sample, (0, None))(jax.random.split(key, 20_000), outputs)
    np.testing.assert_allclose(np.mean(drawn == 2, axis=0), laws.sf(2), atol=0.01)
    with pytest.raises(ValueError, match="a std for each mean"):
        jb.Likelihood.gaussian().sample(key, outputs[:3])


@pytest.mark.slow
def test_a_std_from_the_model_in_a_problem_file(tmp_path):
    written(tmp_path / "memory.py", MODEL.replace("x - d,", "(x - d, 0.5 + 0 * x),"))
    found = answer("eig", written(tmp_path / "p.toml", FILE + 'std = "model"'))
    assert found["lower"] <= 0.5 * np.log(17) <= found["upper"]
    wrong = written(tmp_path / "p.toml", FILE + 'std = "model"\nrelative = 0.1')
    assert "takes no relative" in refusal("eig", wrong)


def test_parameters_from_scipy_and_from_draws(tmp_path):
    draws = np.random.default_rng(0).multivariate_normal([5, -1], [[1, 0.8], [0.8, 1]], 2000)
    np.savetxt(tmp_path / "chain.csv", draws, delimiter=",", header="a,b", comments="")
    text = """
    [[parameters]]
    kind = "scipy"
    name = "rate"
    distribution = "gamma"
    arguments = { a = 2, scale = 0.5 }
    [[parameters]]
    kind = "fitted"
    draws = "chain.csv"
    [[parameters]]
    kind = "dirichlet"
    names = ["sand", "clay"]
    concentrations = [3, 1]
    """
    found = answer("nodes", written(tmp_path / "p.toml", text))
    rate, *fitted, sand, clay = np.transpose(found["points"])
    assert found["names"] == ["rate", "a", "b", "sand", "clay"]
    assert (sand.mean(), np.ptp(sand + clay)) == pytest.approx((0.75, 0), abs=1e-3)
    short = written(tmp_path / "p.toml", text.replace("[3, 1]", "[3, 1, 1]"))
    assert "one of the concentrations each" in refusal("nodes", short)
    assert stats.kstest(rate, stats.gamma(2, scale=0.5).cdf).statistic < 0.01
    np.testing.assert_allclose(np.cov(fitted), np.cov(draws.T), atol=0.04)
    wrong = written(tmp_path / "p.toml", text.replace("a = 2", "shape = 2"))
    assert "a, loc and scale" in refusal("nodes", wrong)


@pytest.mark.slow
def test_sensors_that_count(key):
    def forward(x, sensors):
        return 30 * jax.numpy.exp(-20 * jax.numpy.sum((sensors - x) ** 2, axis=1))

    problem = jb.Problem(forward, jb.Normal([0.3, 0.6], std=0.02), jb.Poisson())
    region = [[0, 0], [1, 0], [1, 1], [0, 1]]
    best = jb.optimize(problem, jb.Sensors(1, region=region), key=key, steps=40)
    # The information of a count, slope² / mean, is greatest at this distance.
    distance = np.linalg.norm(best.design[0] - np.array([0.3, 0.6]))
    assert distance == pytest.approx(20**-0.5, abs=0.04)
    x, weights = normal_grid(distance, 0.02, 201)
    truth = summed_eig(
        stats.poisson.pmf(np.arange(80), 30 * np.exp(-20 * x[:, None] ** 2)), weights
    )
    assert best.estimate.eig == pytest.approx(truth, rel=0.03)
