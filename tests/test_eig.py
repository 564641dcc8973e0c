import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import gaussian_eig, scalar_eig
from problems import COSTLY, NAMES, REFERENCES, huan_marzouk, known

import jaxbed as jb

UNIT = jb.GaussianNoise(std=1.0)
STANDARD = jb.Normal(0, std=1)
lenient = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def covers(estimate, truth):
    return estimate.lower - 1e-6 * truth <= truth <= estimate.upper + 1e-6 * truth


SLOW = [*COSTLY, "docking", "eight modes", "location finding, 10 points", "aquifer, 1 mm"]
SLOW += ["Laplace noise, sharp", "skewed prior, sharp", "100 outputs"]


@pytest.mark.parametrize("name", [slow(name) if name in SLOW else name for name in NAMES])
def test_known_answers_with_the_defaults(name, key):
    problem, truth, design, target, slack = known(name)
    estimate = jb.eig(problem, design, key=key, target=target)
    assert estimate.converged
    assert estimate.eig == pytest.approx(truth, rel=0.01 if name in REFERENCES else 0.02, abs=1e-9)
    width = estimate.upper - estimate.lower
    assert abs(estimate.eig - truth) <= max(1.5 * width, 1e-6 * truth) + slack


@lenient
@pytest.mark.parametrize("name", ["square, two modes", "cubic in 4 coordinates", "rare event"])
@pytest.mark.parametrize("budget", [64, 500])
def test_a_starved_interval_still_covers(name, budget):
    problem, truth, *_ = known(name)
    runs = [jb.eig(problem, key=jax.random.key(seed), max_evaluations=budget) for seed in range(8)]
    assert not any(run.converged for run in runs)
    assert all(run.evaluations <= budget and run.warnings for run in runs)
    assert sum(covers(run, truth) for run in runs) >= 7


@pytest.mark.parametrize(
    "name", ["darcy, paper's noise", "darcy, std 1e-3", "cubic in 4 coordinates"]
)
def test_float32(name, key, single):
    problem, truth, *_ = known.__wrapped__(name)
    assert jb.eig(problem, key=key).eig == pytest.approx(truth, rel=0.02)


def test_entropy_and_closed_form_of_the_deconvolution(key):
    problem = jb.models.deconvolution()
    assert jb.models.linear_eig(problem) == pytest.approx(1.567754684195, abs=1e-11)
    assert jb.eig(problem, key=key).entropy == pytest.approx(43.809468959488, abs=1e-6)
    with pytest.raises(ValueError, match="not affine"):
        jb.models.linear_eig(known("kink").problem)


def opaque(function, calls):
    """A model without derivatives, which counts its runs."""

    def on_host(x):
        calls.append(len(x))
        return function(np.asarray(x))

    return lambda x, _: jax.pure_callback(on_host, x, x, vmap_method="expand_dims")


def test_a_model_without_derivatives_takes_differences_and_its_runs_are_counted(key):
    calls, truth = [], known("cubic in 4 coordinates")
    problem = jb.Problem(
        opaque(lambda x: x + 0.2 * x**3, calls), truth.problem.prior, truth.problem.noise
    )
    estimate = jb.eig(problem, key=key)
    assert (estimate.converged, estimate.method) == (True, "importance")
    assert covers(estimate, truth.truth)
    assert estimate.evaluations == sum(calls)


MATRIX = np.array([[1.0, 0.8, 0.0], [0.0, 0.5, 1.0], [1.0, -1.0, 0.5]])
PRIOR_COV = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.4], [0.2, -0.4, 1.0]])


def test_nuisance_in_the_middle_under_a_correlated_prior(key):
    problem = jb.Problem(lambda x, _: MATRIX @ x, jb.Normal(np.zeros(3), cov=PRIOR_COV), UNIT)
    posterior, ends = (
        np.linalg.inv(np.linalg.inv(PRIOR_COV) + MATRIX.T @ MATRIX),
        np.ix_([0, 2], [0, 2]),
    )
    truth = 0.5 * np.log(np.linalg.det(PRIOR_COV[ends]) / np.linalg.det(posterior[ends]))
    assert jb.eig(problem, key=key, target=[0, 2]).eig == pytest.approx(truth, rel=1e-5)
    assert jb.models.linear_eig(problem, target=[0, 2]) == pytest.approx(truth)


@pytest.mark.slow
def test_nuisance_in_a_nonlinear_model(key):
    # The nuisance adds to the noise, so the gain is that of the target under more noise.
    prior = jb.Independent(jb.Uniform(0, 2), jb.Normal(0, std=0.4))
    problem = jb.Problem(lambda x, _: x[0] ** 2 + x[1], prior, jb.GaussianNoise(std=0.3))
    estimate = jb.eig(problem, key=key, target=[0], rtol=0.03)
    assert covers(estimate, scalar_eig(np.linspace(0, 2, 4001)[1::2] ** 2, 0.5))


def test_noise_correlated_by_the_design(key):
    noise = jb.GaussianNoise(cov=jb.ExponentialCov(0.5, 1.0, nugget=0))
    prior = jb.Transformed(lambda u: jnp.arcsinh(jax.scipy.special.ndtri(u)), 2)
    problem = jb.Problem(lambda x, _: jnp.sinh(x), prior, noise)
    truth = gaussian_eig(np.eye(2), np.eye(2), 0.25 * np.array([[1, 0.9], [0.9, 1]]))
    assert jb.eig(problem, [0.0, -np.log(0.9)], key=key).eig == pytest.approx(truth, rel=1e-5)


def test_weights_equal_a_duplicated_sample(key):
    priors = jb.Samples([0.0, 2.0], [2 / 3, 1 / 3]), jb.Samples([0.0, 2.0, 0.0])
    weighted, doubled = (
        jb.eig(jb.Problem(lambda x, _: x, prior, UNIT), key=key) for prior in priors
    )
    assert weighted.eig == pytest.approx(doubled.eig, rel=1e-12)
    assert weighted.eig == pytest.approx(scalar_eig([0, 0, 2], 1), rel=0.01)


def moved(scale, offset):
    return jb.Problem(
        lambda x, _: scale * jnp.tanh(x) + offset,
        jb.Normal(0, std=1),
        jb.GaussianNoise(std=0.2 * scale),
    )


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e5)])
def test_units_and_offset_change_nothing(scale, offset, key):
    assert jb.eig(moved(scale, offset), key=key).eig == pytest.approx(
        jb.eig(moved(1, 0), key=key).eig, rel=1e-7
    )


def test_float32_says_when_it_cannot_resolve_the_noise(key, single):
    with pytest.raises(ValueError, match="float32 cannot resolve the noise"):
        jb.eig(moved(0.01, 1e5), key=key)
    assert np.isnan(jb.eig_objective(moved(0.01, 1e5), key=key)())


def test_relative_noise_on_an_output_of_zero(key):
    def problem(std):
        return jb.Problem(lambda x, _: 0 * x, STANDARD, jb.GaussianNoise(std=std, relative=0.1))

    assert jb.eig(problem(0.1), key=key).eig == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="floor"):
        jb.eig(problem(0.0), key=key)


def test_a_paired_comparison_is_sharper_than_its_estimates(key):
    result = jb.compare(huan_marzouk(), [0.2, 0.201, 1.0], key=key)
    assert result.best == 2
    assert result.lower[2, 0] <= 3.377332 - 3.241977 <= result.upper[2, 0]
    assert (
        result.upper[1, 0] - result.lower[1, 0]
        < result.estimates[0].upper - result.estimates[0].lower
    )


def test_a_model_that_reads_a_changed_value_is_compiled_again(key):
    gain = [1.0]
    problem = jb.Problem(lambda x, _: gain[0] * x, STANDARD, UNIT)
    for gain[0] in (1.0, 3.0):
        assert jb.eig(problem, key=key).eig == pytest.approx(0.5 * np.log1p(gain[0] ** 2))


@lenient
def test_a_growing_sample_traces_nothing_new(key):
    traces = []
    problem = jb.Problem(lambda x, _: traces.append(1) or jnp.sin(x), STANDARD, UNIT)
    counts = []
    for budget in (1024, 1024, 3000):
        traces.clear()
        jb.eig(problem, key=key, rtol=1e-4, max_evaluations=budget)
        counts.append(len(traces))
    assert counts[2] <= counts[1] + 1


@pytest.mark.parametrize(
    ("problem", "design", "message"),
    [
        (jb.Problem(lambda x, _: jnp.log(x), STANDARD, UNIT), None, r"NaN .* for x = \[-"),
        (jb.Problem(lambda x, _: x, STANDARD, jb.GaussianNoise(std=[1, 2])), None, "1 outputs"),
        (jb.Problem(lambda x, d: d @ x, STANDARD, UNIT), [1.0, 2.0], "fit the model"),
        (jb.Problem(lambda x, _: x[0] + x[1], STANDARD, UNIT), None, "out of bounds"),
        (jb.Problem(lambda x, d: x * d[2], STANDARD, UNIT), [1.0, 2.0], "out of bounds"),
        (jb.Problem(lambda x, _: np.sin(x), STANDARD, UNIT), None, "Simulator"),
        (jb.models.darcy(cells=4), [[0.5, 1.5]], "outside the domain"),
        (jb.models.darcy(cells=4), [[0.5, np.nan]], "NaN"),
    ],
)
def test_bad_input(problem, design, message, key):
    with pytest.raises(ValueError, match=message):
        jb.eig(problem, design, key=key)


@pytest.mark.slow
def test_error_terms_name_what_to_refine(key):
    def scaled(factor):
        return jb.Problem(lambda x, _: factor * x, STANDARD, UNIT)

    def terms(factor, nodes, rule):
        return jb.error_terms(scaled(factor), scaled(1.0), key=key, nodes=nodes, rule=rule)

    coarse = terms(1.2, jb.Sobol(256), jb.Product(32))
    assert (coarse.refine, coarse.delta) == ("model", pytest.approx(0.2, rel=0.01))
    assert coarse.model == pytest.approx(0.5 * np.log(2.44 / 2), rel=0.02)
    assert terms(1.001, jb.MonteCarlo(16), jb.Product(32)).refine == "nodes"
    assert terms(1.001, jb.Sobol(256), jb.Sampled(32)).refine == "rule"
