"""The drivers on black boxes, through an emulator."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from few_runs import BOXES, LAST, box, hidden, hidden_rows, linear_answers, trial, twisted
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from oracles import normal_scalar_eig
from problems import AQUIFER_LAYOUT, aquifer_study
from scipy import stats

import jaxbed as jb
from jaxbed._estimate.emulated.choice import campaign_for
from jaxbed._estimate.emulated.question import Emulation, Question
from jaxbed._estimate.first_runs import Case
from jaxbed._runtime.precision import kept_single

pytestmark = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
ROWS, STD = hidden_rows(4, 3), 0.02
PRIOR, NOISE = jb.Normal(np.zeros(4), std=1.0), jb.GaussianNoise(std=STD)
GRID = np.linspace(0, 1, 41)


def covers(found, truth):
    return bool(np.all((found.lower <= truth) & (truth <= found.upper)))


@pytest.fixture
def counted():
    """Makes a `Simulator` of a function, and keeps the x of each of its runs."""
    with ThreadPoolExecutor(1) as pool:

        def make(function):
            def run(x, design):
                make.runs.append(x)
                return function(x, design)

            return jb.Simulator(run, executor=pool)

        make.runs = []
        yield make


def rows_at(x, design):
    return (ROWS[:3] @ twisted(x))[slice(None) if design is None else design]


def modes(places, xp=np):
    return xp.sin(np.pi * places[..., None] * np.arange(1, 5)) / np.arange(1, 5)


def field(x, _):
    return modes(GRID) @ twisted(x)


def read(values, places):
    return jnp.interp(places, jnp.linspace(0, 1, len(GRID)), values)


def gain_at(places):
    rows = np.array([np.interp(np.asarray(places), GRID, mode) for mode in modes(GRID).T]).T
    return linear_answers(rows, np.zeros(4), STD)[0]


@pytest.mark.slow
def test_finished_runs_give_a_gain_far_above_the_log_of_their_count(key):
    problem, design = hidden().problem(300, 0)
    found = jb.eig(problem, design, key=key)
    assert (found.method, found.evaluations) == ("emulator", 300)
    assert covers(found, hidden().gain)
    assert found.lower > np.log(300) + 3
    assert found.upper - found.lower < 0.1 * found.eig
    assert found.entropy - found.eig == pytest.approx(3 * stats.norm(0, STD).entropy(), abs=0.3)
    left = jb.uncertainty(problem, design, key=key, target=LAST)
    assert left.method == "emulator"
    assert covers(left, hidden().after)
    assert left.after == pytest.approx(hidden().after, rel=0.1)
    assert left.before == pytest.approx(np.linalg.norm(ROWS[-1]), rel=0.03)


@pytest.mark.slow
def test_a_simulator_gets_runs_in_rounds_and_true_advice(key, counted):
    problem = jb.Problem(counted(rows_at), PRIOR, NOISE)
    starved = jb.eig(problem, key=key, max_evaluations=100)
    assert starved.evaluations == len(counted.runs) <= 100
    assert covers(starved, hidden().gain)
    (advised,) = re.findall(r"About ([\d,]+) model runs", starved.warnings[0])
    found = jb.eig(problem, key=key, max_evaluations=2 * int(advised.replace(",", "")))
    assert (found.method, found.converged) == ("emulator", True)
    assert covers(found, hidden().gain)
    assert found.evaluations < 2500


@pytest.mark.slow
def test_targets_and_comparisons(key):
    problem, design = hidden().problem(400, 1)
    whole, given = (
        linear_answers(ROWS[:3, own], np.zeros(4)[own], STD)[0] for own in ([0, 1, 2, 3], [2, 3])
    )
    about = jb.eig(problem, design, key=key, target=[0, 1])
    assert covers(about, whole - given)
    assert about.upper - about.lower < 1.5
    before, after = np.linalg.norm(ROWS[-1]), hidden().after
    about = jb.eig(problem, design, key=key, target=LAST)
    assert covers(about, 0.5 * np.log((before**2 + 0.01) / (after**2 + 0.01)))
    assert about.upper - about.lower < 1.5
    scores = jb.compare(problem, [design, design[:2]], key=key)
    lead = whole - linear_answers(ROWS[:2], ROWS[-1], STD)[0]
    assert 0 < scores.lower[0, 1] <= lead <= scores.upper[0, 1]


@pytest.mark.slow
def test_the_users_own_functions_serve_in_float32(key, single, counted):
    """The emulator is in float64, and these tables meet both precisions."""
    ends, line = np.array([0.0, 1.0]), np.array([0.0, 2.0])
    prior = jb.Transformed(lambda u: jnp.interp(u, ends, line), 1)
    half = jb.Forecast(lambda x: jnp.interp(x, line, ends), resolution=0.01)
    problem = jb.Problem(counted(lambda x, _: np.exp(x)), prior, jb.GaussianNoise(std=0.005))
    left = jb.uncertainty(problem, None, key=key, target=half, rtol=0.1, max_evaluations=100)
    # The noise is so low that the posterior std of x is 0.005 exp(-x).
    assert left.method == "emulator"
    assert covers(left, 0.0025 * np.sqrt((1 - np.exp(-4)) / 4))
    assert left.upper < 1.3 * left.lower


def test_a_float32_transform_stays_finite_far_out_in_float64(single):
    prior = kept_single(jb.Transformed(Partial(lambda a, u: a * ndtri(u), np.asarray(2.0)), 1))
    with jax.enable_x64(True), warnings.catch_warnings(action="error"):
        ends = eqx.filter_jit(lambda own: [own.from_latent(jnp.full(1, w)) for w in (1.0, 7.0)])
        near, far = np.ravel(ends(prior))
    assert near == pytest.approx(2.0, rel=1e-5)
    assert 10 < far < 14


def test_a_tabulated_prior_serves_an_emulator(key):
    x = stats.lognorm(0.5).rvs((200, 1), random_state=0)
    prior = jb.Distribution(stats.lognorm(0.5))
    problem = jb.Problem(jb.Runs(x, np.log(x)), prior, jb.GaussianNoise(std=0.01))
    assert covers(jb.eig(problem, key=key, rtol=0.1), 0.5 * np.log1p(2500))


def test_skewed_runs_give_a_gain_above_the_log_of_their_count(key):
    problem, design = box("smooth and skewed").problem(100, 0)
    found = jb.eig(problem, design, key=key, rtol=0.05)
    assert (found.method, found.converged, found.evaluations) == ("emulator", True, 100)
    assert np.log(100) < found.lower <= box("smooth and skewed").gain <= found.upper


def _scalar(noise, function):
    x = np.random.default_rng(3).standard_normal((300, 2))
    runs = jb.Problem(jb.Runs(x, function(x[:, :1], np)), jb.Normal([0, 0], std=1), noise)
    return runs, jb.Problem(lambda x, _: function(x[:1], jnp), runs.prior, noise)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "function"),
    [
        (jb.Bernoulli(), lambda x, xp: 1 / (1 + xp.exp(-4 * x))),
        (jb.Multinomial(20), lambda x, xp: xp.concatenate([xp.cos(x) ** 2, xp.sin(x) ** 2], -1)),
        (jb.StudentNoise(3, scale=0.01), lambda x, xp: xp.sinh(x)),
        (jb.GaussianNoise(std=0.01, relative=0.02), lambda x, xp: xp.exp(x)),
        (jb.Censored(jb.GaussianNoise(std=0.02), low=0.5), lambda x, xp: xp.exp(x)),
        (
            jb.Likelihood(
                lambda y, z: jax.scipy.stats.laplace.logpdf(y, z, 0.05).sum(),
                lambda key, z: z + 0.05 * jax.random.laplace(key, z.shape),
            ),
            lambda x, xp: xp.sinh(x),
        ),
    ],
    ids=["yes or no", "classes", "outliers", "relative", "limit", "own"],
)
def test_other_data_agree_with_the_model_itself(key, noise, function):
    found, exact = (jb.eig(problem, key=key) for problem in _scalar(noise, function))
    assert found.lower <= exact.upper
    assert exact.lower <= found.upper
    assert found.upper - found.lower < 0.4


def test_a_poor_emulator_gives_a_wide_interval_and_says_why(key):
    points, outputs = hidden().draw(200, 0)
    problem = jb.Problem(jb.Runs(points[::-1], outputs[:, :3]), PRIOR, NOISE)
    found = jb.eig(problem, key=key)
    assert covers(found, hidden().gain)
    assert "beside its own outputs" in found.warnings[0]


@pytest.mark.slow
def test_failed_runs_widen_the_interval(key):
    problem, design = box("failed runs").problem(300, 0)
    found, share = jb.eig(problem, design, key=key), np.isnan(problem.forward.outputs[:, 0]).mean()
    assert covers(found, hidden().gain)
    assert found.upper - found.lower > 2 * share * hidden().gain
    assert f"{share:.1%} of the runs failed" in found.warnings[0]


def test_at_a_low_gain_a_simulator_goes_to_the_mixture(key, counted):
    problem = jb.Problem(
        counted(lambda x, _: np.sin(x)), jb.Normal(0, std=1), jb.GaussianNoise(std=0.5)
    )
    found = jb.eig(problem, key=key)
    assert (found.method, found.converged, found.evaluations) == (
        "mixture",
        True,
        len(counted.runs),
    )
    assert covers(found, normal_scalar_eig(np.sin, 0.5))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x[:, :3], "3 parameters and the prior 4"),
        (lambda x: x * [1, 3, 1, 1], "nine in ten of 'x1'"),
        (lambda x: np.exp(x), "nine in ten of 'x0'"),
        (
            lambda x: np.column_stack([x[:, :3], (x[:, 2] + x[:, 3]) / 2**0.5]),
            "'x2' and 'x3' have a corr",
        ),
    ],
)
def test_points_that_are_not_the_priors_are_refused(key, change, cause):
    points, outputs = hidden().draw(300, 0)
    with pytest.raises(ValueError, match=cause):
        jb.eig(jb.Problem(jb.Runs(change(points), outputs), PRIOR, NOISE), key=key)


def test_bad_runs_and_designs_are_refused(key):
    points, outputs = hidden().draw(64, 0)
    with pytest.raises(ValueError, match="64 rows of points and 63 of outputs"):
        jb.Runs(points, outputs[1:])
    with pytest.raises(ValueError, match="Parameter 0 of run 0"):
        jb.Runs(points * np.nan, outputs)
    problem = jb.Problem(jb.Runs(points, outputs), PRIOR, NOISE)
    for design in ([4], [0.5]):
        with pytest.raises(ValueError, match="indices of its columns from 0 to 3"):
            jb.eig(problem, design, key=key)
    with pytest.raises(ValueError, match="20 runs are too few"):
        jb.eig(jb.Problem(jb.Runs(points[:20], outputs[:20]), PRIOR, NOISE), key=key)
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jb.eig_objective(problem, key=key)(None)
    with pytest.raises(ValueError, match="makes no new run"):
        problem.forward(np.zeros(4))
    np.testing.assert_array_equal(problem.forward(points[5], [2, 0]), outputs[5, [2, 0]])
    shares = stats.norm.cdf(points)
    shares[7, 2] = 1.01
    with pytest.raises(ValueError, match=r"run 7, where 'x2' is 1.01"):
        jb.eig(jb.Problem(jb.Runs(shares, outputs), jb.Uniform(np.zeros(4), 1), NOISE), key=key)


@pytest.mark.slow
@pytest.mark.parametrize("is_double", [False, True])
def test_sensors_on_a_black_box_take_one_set_of_runs(key, counted, is_double):
    with jax.enable_x64(is_double):
        model = jb.FieldModel(counted(field), read)
        problem = jb.Problem(model, jb.Normal(np.zeros(4), std=1.0), jb.GaussianNoise(std=STD))
        best = jb.optimize(problem, jb.Times(2, 0, 1), key=key, max_evaluations=200)
    assert best.search_evaluations + best.estimate.evaluations == len(counted.runs) <= 200
    assert covers(best.estimate, gain_at(best.design))
    assert gain_at(best.design) > max(gain_at([a, b]) for a in GRID for b in GRID) - 0.03


@pytest.mark.slow
def test_columns_of_finished_runs_are_searched(key):
    points = hidden().draw(200, 0)[0]
    runs = jb.Runs(points, [field(x, None) for x in points])
    space = jb.Choice(np.arange(41), 2, repeat=False)
    best = jb.optimize(jb.Problem(runs, PRIOR, NOISE), space, key=key)
    gain = gain_at(GRID[np.asarray(best.design)])
    assert covers(best.estimate, gain)
    assert gain > max(gain_at([a, b]) for a in GRID for b in GRID) - 0.05


@pytest.mark.slow
def test_a_simulator_that_takes_the_design_is_searched_on_a_small_budget(key, counted):
    simulator = counted(lambda x, t: np.exp(-x * t))
    problem = jb.Problem(simulator, jb.LogNormal(0, std=0.2), jb.GaussianNoise(std=0.01))
    best = jb.optimize(problem, jb.Box(0.0, 4.0), key=key, max_evaluations=400)
    assert best.search_evaluations + best.estimate.evaluations == len(counted.runs) <= 400
    assert best.design == pytest.approx(1.0, abs=0.2)
    assert covers(
        best.estimate,
        normal_scalar_eig(lambda w: np.exp(-np.exp(0.2 * w) * float(best.design)), 0.01),
    )


def _posterior(y):
    """Of the twisted latents, given the first two rows."""
    cov = np.linalg.inv(np.eye(4) + ROWS[:2].T @ ROWS[:2] / STD**2)
    return cov @ ROWS[:2].T @ y / STD**2, cov


def _moments(prior):
    z, weights = twisted(np.asarray(prior.points, float)), np.asarray(prior.weights, float)
    readings = z @ ROWS.T
    return weights @ readings, np.sqrt(weights @ (readings - weights @ readings) ** 2)


@pytest.mark.parametrize(
    "kind",
    [
        "simulator",
        pytest.param("runs", marks=pytest.mark.slow),
        pytest.param("compiled", marks=pytest.mark.slow),
    ],
)
def test_condition_keeps_to_a_budget(key, counted, kind, tmp_path):
    forward = counted(rows_at)
    if kind == "runs":
        forward = jb.Runs(*hidden().draw(400, 0))
    elif kind == "compiled":
        forward = lambda x, rows: (ROWS[:3] @ twisted(x, xp=jnp))[rows]  # noqa: E731
    y, rows = np.array([0.3, -0.8]), np.array([0, 1])
    after = jb.condition(
        jb.Problem(forward, PRIOR, NOISE), rows, y, key=key, max_evaluations=400, particles=1024
    )
    assert len(counted.runs) <= 400
    (mean, cov), (means, stds) = _posterior(y), _moments(after.prior)
    true_stds = np.sqrt(np.diag(ROWS @ cov @ ROWS.T))
    np.testing.assert_allclose((means - ROWS @ mean) / true_stds, 0, atol=0.25)
    np.testing.assert_allclose(stds, true_stds, rtol=0.15)
    jb.save(after, tmp_path / "after.json")
    loaded = jb.Problem(forward, jb.load(tmp_path / "after.json"), NOISE)
    np.testing.assert_array_equal(loaded.prior.points, after.prior.points)
    if kind == "runs":
        with pytest.raises(ValueError, match=r"select\(existing"):
            jb.eig(after, [2], key=key)


@pytest.mark.slow
def test_the_next_measurement_after_an_emulated_update(key, counted):
    problem = jb.Problem(counted(rows_at), PRIOR, NOISE)
    after = jb.condition(problem, np.array([0, 1]), [0.3, -0.8], key=key, max_evaluations=400)
    spent, spread = len(counted.runs), ROWS[2] @ _posterior(np.zeros(2))[1] @ ROWS[2]
    found = jb.eig(after, np.array([2]), key=key, max_evaluations=600)
    assert len(counted.runs) - spent == found.evaluations <= 600
    assert covers(found, 0.5 * np.log1p(spread / STD**2))
    assert found.upper - found.lower < 1


def test_too_few_runs_leave_a_posterior_wider_and_not_wrong(key, counted):
    rows = hidden_rows(12, 2)[:2]
    simulator = counted(lambda x, _: rows @ twisted(x, 0.5))
    problem = jb.Problem(simulator, jb.Normal(np.zeros(12), std=1.0), jb.GaussianNoise(std=1e-3))
    with pytest.warns(jb.AccuracyWarning, match="knows less than the data tell"):
        after = jb.condition(problem, None, [0.3, -0.8], key=key, max_evaluations=70, particles=512)
    readings = twisted(np.asarray(after.prior.points), 0.5) @ rows.T
    weights = np.asarray(after.prior.weights)
    stds = np.sqrt(weights @ (readings - weights @ readings) ** 2)
    assert np.all(stds > 1e-3)
    assert np.all(np.abs(weights @ readings - [0.3, -0.8]) < 3 * stds)


@pytest.mark.slow
def test_the_aquifer_from_a_thousand_runs(key):
    study = aquifer_study()
    points = np.random.default_rng(0).standard_normal((1000, 30))
    solutions = jax.lax.map(study.solve, points, batch_size=40)
    model = jb.FieldModel(
        jb.Runs(points, solutions), study.problem.forward.observe, domain=study.mesh
    )
    found = jb.eig(
        jb.Problem(model, study.problem.prior, study.problem.noise), AQUIFER_LAYOUT, key=key
    )
    assert found.lower <= 14.35 <= found.upper
    assert found.upper - found.lower <= 2 * 0.35


def test_the_first_runs_of_a_table_may_leave_a_fold_empty():
    problem, design = box("a jump").problem(64, 0)
    campaign = campaign_for(problem, np.random.default_rng(0), None)
    campaign.folds = np.r_[np.arange(40) % 4 * 2, np.arange(24) % 8]
    first = Emulation.of(Question(problem.forward, [Case(design, problem.noise)]), campaign, 32)
    assert np.bincount(first.folds).tolist() == [8] * 4
    assert 0 < first.gaps()[0] < 20


@pytest.mark.slow
@pytest.mark.parametrize("name", BOXES)
def test_a_slice_of_the_calibration(name):
    counts = sum(trial(name, count, 1000) for count in (100, 300))
    assert counts[:, 0].sum() >= 3
    assert not counts[:, 2].any()


def test_marks_of_a_read_table_are_failed_runs(tmp_path):
    (tmp_path / "runs.csv").write_text("a,b\n1.5,2.5\n-1e30,3.5\n0.5,4.25\n")
    runs = jb.Runs([0.1, 0.2, 0.3], jb.read_table(tmp_path / "runs.csv"))
    assert np.isnan(runs.outputs).tolist() == [[False, False], [True, False], [False, False]]


@pytest.mark.slow
def test_a_posterior_of_two_modes_goes_on_within_a_budget(key, counted):
    """After x² the sign is open, and a reading of x itself settles it."""
    simulator = counted(lambda x, power: x**power)
    problem = jb.Problem(simulator, jb.Normal(0, std=1), jb.GaussianNoise(std=0.05))
    after = jb.condition(problem, 2, 1.0, key=key, max_evaluations=200)
    assert len(counted.runs) <= 200
    assert np.asarray(after.prior.weights) @ (
        np.asarray(after.prior.points)[:, 0] > 0
    ) == pytest.approx(0.5, abs=0.1)
    found = jb.eig(after, 1, key=key, max_evaluations=200)
    assert found.evaluations <= 200
    assert covers(found, np.log(2) + 0.5 * np.log1p(0.025**2 / 0.05**2))
