import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import ROOT, answer
from few_runs import twisted
from oracles import gaussian_eig, normal_scalar_eig, skfem_solve
from problems import AQUIFER_LAYOUT, aquifer_study, known
from scipy.special import entr, logsumexp

import jaxbed as jb
from jaxbed._bounds.importance import modes, ridges
from jaxbed._bounds.importance.effort import Effort, harder_efforts
from jaxbed._bounds.importance.linearised import linear_gains
from jaxbed._bounds.importance.terms import Choice, weights_of
from jaxbed._bounds.importance.working import Earlier, workings
from jaxbed._bounds.interval import Bounds, Tolerance
from jaxbed._bounds.way import AbstractWay, Budget, Plan
from jaxbed._estimate.estimator import gain_about, model_for
from jaxbed._estimate.first_runs import Case, first_runs
from jaxbed._estimate.schedule import Knowledge
from jaxbed._problem.likelihoods.base import Working

UNIT = jb.GaussianNoise(std=1.0)


def test_the_aquifer_at_a_centimetre_takes_few_runs():
    problem, truth, design, _, slack = known("aquifer, 1 cm")
    runs = [jb.eig(problem, design, key=jax.random.key(seed)) for seed in range(3)]
    assert all(run.converged and run.lower - slack <= truth <= run.upper + slack for run in runs)
    assert min(run.evaluations for run in runs) <= 16_000


@pytest.mark.slow
def test_a_curved_ridge_at_low_noise(key):
    # Only one function of six latents is seen. It is a unit normal, whatever the bend.
    def forward(x, _):
        angle = 0.2 * x[2] + 0.1 * x[3] * x[4]
        return jnp.cos(angle) * x[0] + jnp.sin(angle) * x[1]

    problem = jb.Problem(forward, jb.Normal(np.zeros(6), std=1), jb.GaussianNoise(std=1e-5))
    # One step along the ridge leaves a gap of 100 nats, and the next few close it.
    for own in jax.random.split(key, 6):
        estimate = jb.eig(problem, key=own)
        assert estimate.converged
        assert estimate.lower <= 0.5 * np.log1p(1e10) <= estimate.upper
        assert estimate.evaluations < 30_000


def test_the_three_sums_are_the_gain_of_a_linear_model():
    rng = np.random.default_rng(0)
    matrix, w, noise = rng.normal(size=(3, 5)), rng.normal(size=(4, 5)), rng.normal(size=(4, 3))
    jacobians = np.tile(matrix, (4, 1, 1))
    mean, excess = linear_gains(jacobians, w, noise[:, None], np.array([True, False, True]))
    y, evidence = w @ matrix.T + noise, np.eye(3) + matrix @ matrix.T
    squares = np.sum(y * np.linalg.solve(evidence, y.T).T - noise**2, axis=1)
    gains = 0.5 * (squares + np.linalg.slogdet(evidence)[1])
    np.testing.assert_allclose(mean + excess[:, 0], gains)
    draws = np.where([True, False, True], rng.normal(size=(4, 20_000, 3)), noise[:, None])
    excess = linear_gains(jacobians, w, draws, np.array([True, False, True]))[1]
    assert np.abs(excess.mean(axis=1)).max() < 0.03


@pytest.mark.parametrize(("has_ridge", "is_heavy"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("megabytes", ["4", "64"])
def test_draws_have_the_density_that_is_claimed(has_ridge, is_heavy, megabytes, monkeypatch):
    """Two modes, neither converged, and a bent ridge: the weights still give the evidence.

    With an accelerator's blocks the stages are compiled.
    """
    monkeypatch.setenv("JAXBED_BLOCK_MB", megabytes)

    def model(w):
        return 3 * w[:1] ** 2 + jnp.sin(w[1:2]) + 0.3 * w[2:]

    def linearised(points):
        found = jax.vmap(model)(points), jax.vmap(jax.jacfwd(model))(points)
        return workings(UNIT, np.tile(y, (len(points), 1)), *map(np.asarray, found))

    rng, y, free, count = np.random.default_rng(0), np.array([[4.0]]), np.ones(3), 40_000
    ascent = modes.begin(np.array([[[1.0, 0.3, 0], [-1.3, 0, 0]]]), 1, np.array([True]))
    at_starts = Working(*(part[None] for part in linearised(ascent.trial[0])))
    ascent = modes.ascend(free, np.array(False), 5 * free, ascent, at_starts)
    random = rng.normal(size=(1, count, 3)), rng.random((1, count, 2))
    tails, truth = ridges.Tails.suiting(False, is_heavy), np.zeros((1, 3))
    found, draws, straight = ridges.draw(free, tails, has_ridge, False, ascent, truth, *random)

    def bent(points):
        if not has_ridge:
            return straight
        at = ridges.on_ridges(found, points, straight).reshape(-1, 3)
        step = ridges.ridge_step(np.repeat(found.axes[0], count, axis=0), at, linearised(at))
        return ridges.Ridges(*(part.reshape(1, 2, count, *part.shape[1:]) for part in step))

    points = ridges.settle(tails, found, draws, bent(draws.points))
    logs = ridges.log_prior_over_proposal(free, tails, found, points, bent(points))[0]
    logs = logs + UNIT._log_prob(y, jax.vmap(model)(points[0]))
    plain = UNIT._log_prob(y, jax.vmap(model)(rng.normal(size=(10**6, 3))))
    expected = logsumexp(plain) - np.log(len(plain))
    assert logsumexp(logs[1:]) - np.log(count - 1) == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("name", ["cubic in 4 coordinates", "kink", "threshold at 0.02"])
def test_the_runs_that_a_warning_names_do(name, key):
    problem = known(name).problem
    with pytest.warns(jb.AccuracyWarning, match="About .* model runs would do"):
        (message,) = jb.eig(problem, key=key, max_evaluations=800).warnings
    named = int(re.search(r"About ([\d,]+)", message)[1].replace(",", ""))
    estimate = jb.eig(problem, key=key, max_evaluations=named)
    assert estimate.converged
    assert named < 15 * estimate.evaluations


def test_a_high_gain_after_conditioning(key):
    rows, noise = np.array([[1.0, 0.5, 0.0]]), jb.GaussianNoise(std=0.3)
    first = jb.Problem(lambda x, _: rows @ x, jb.Normal(np.zeros(3), std=1), noise)
    prior = jb.condition(first, None, [0.7], key=key).prior
    estimate = jb.eig(jb.Problem(lambda x, _: x, prior, jb.GaussianNoise(std=1e-3)), key=key)
    truth = gaussian_eig(
        np.eye(3), np.linalg.inv(np.eye(3) + rows.T @ rows / 0.09), 1e-6 * np.eye(3)
    )
    assert (estimate.method, estimate.converged) == ("importance", True)
    assert estimate.lower <= truth <= estimate.upper


@pytest.mark.slow
def test_a_high_gain_under_relative_and_correlated_noise(key):
    # In the logarithm, noise that is a small share of the signal is additive.
    prior = jb.LogNormal(np.zeros(3), std=0.5)
    relative = jb.Problem(lambda x, _: x, prior, jb.GaussianNoise(std=0, relative=1e-3))
    cov = 1e-6 * (np.eye(3) + 0.8)
    mixing = np.linalg.cholesky(cov) * 1e3
    correlated = jb.Problem(lambda x, _: mixing @ x / 20, prior, jb.GaussianNoise(cov=cov))
    skewed = normal_scalar_eig(lambda w: np.exp(0.5 * w), 0.02, 5.5, 40001)
    for problem, truth in ((relative, 3 * np.log(500)), (correlated, 3 * skewed)):
        estimate = jb.eig(problem, key=key)
        assert estimate.converged
        assert estimate.lower <= truth <= estimate.upper


@pytest.mark.slow
def test_a_low_gain_about_a_bounded_target_converges_for_every_key():
    times, prior = np.array([1.0, 2.0]), jb.Uniform([1.0, 0.1], [2.0, 1.0])
    problem = jb.Problem(
        lambda x, _: x[0] * jnp.exp(-x[1] * times), prior, jb.GaussianNoise(std=0.05)
    )
    # The joint density of the rate and the two readings, on a grid.
    middles = (np.arange(120) + 0.5) / 120
    means = (1 + middles)[None, :, None] * np.exp(-(0.1 + 0.9 * middles)[:, None, None] * times)
    first, second = np.exp(-0.5 * ((means.T[..., None] - np.arange(-0.3, 2.2, 0.02)) / 0.05) ** 2)
    joint = np.einsum("ari,arj->rij", first, second)
    joint /= joint.sum()
    truth = np.log(120) + entr(joint.sum(axis=0)).sum() - entr(joint).sum()
    for seed in range(4):
        estimate = jb.eig(problem, key=jax.random.key(seed), target=[1], rtol=0.05)
        assert estimate.converged
        assert estimate.lower <= truth <= estimate.upper


@pytest.mark.parametrize("gap", [0.2, 5.0])
@pytest.mark.parametrize("unevenness", [0.1, 5.0])
def test_a_proposal_with_wide_draws_has_several(gap, unevenness):
    """Two draws would both come from the prior for one datum in fifty, as they are a pair."""
    first = Effort(1, 6, 2, is_thin=True, is_paired=True)
    gaps = np.append(gap, np.zeros(7))
    harder = list(harder_efforts(first, 6, gaps, np.full(8, unevenness), False))
    assert harder
    assert all(own.is_thin or own.draws >= 8 for own in harder)


def bent_after_data(key):
    def forward(x, t):
        return jnp.sinh(x[0] + t * x[1]) + t**2 * x[2]

    problem = jb.Problem(forward, jb.Normal(np.zeros(3), std=0.5), jb.GaussianNoise(std=0.02))
    return jb.condition(problem, [-1.0, 0.0, 1.0], [0.4, 0.2, 0.1], key=key)


def terms_for(problem, design, target):
    model, latents = model_for(problem, design, target, None)
    question, rng = gain_about(model, latents), np.random.default_rng(0)
    (experiment,), _ = first_runs(model, [Case(design, problem.noise)], question, 10**5, rng)
    return question.on_draws(experiment)


@pytest.mark.parametrize("target", [None, [1]])
def test_the_control_of_weighted_nodes_has_mean_zero(target, key):
    asked = terms_for(bent_after_data(key), jnp.array([0.5, 2.0]), target)
    u, model = np.random.default_rng(0).standard_normal((2**16, 3)), asked.experiment.model

    def control_at(u):
        alone = Choice(u[None], np.ones((1, len(u))), np.zeros(len(u), int))
        return asked._node_controls(alone, u, np.zeros((1, 1, 2)))[0]

    with jax.enable_x64(True):
        control, runs = control_at(u), model.evaluations
        control_at(u[:8])
    assert control.std() > 0.1
    assert abs(control.mean()) < 4 * control.std() / 2**8
    assert model.evaluations == runs


def curved_after_data(key):
    """Linear in twelve latents that are twisted in pairs. Also a design, and its gain."""
    rows, std = np.random.default_rng(1).normal(size=(8, 12)) / 12**0.5, 0.1

    def forward(x, rows):
        return rows @ twisted(x.reshape(6, 2), 0.03, jnp).ravel()

    problem = jb.Problem(forward, jb.Normal(np.zeros(12), std=1), jb.GaussianNoise(std=std))
    cov = np.linalg.inv(np.eye(12) + rows[:3].T @ rows[:3] / std**2)
    after = jb.condition(problem, rows[:3], [0.5, -1.0, 0.2], key=key)
    return after, rows[3:], gaussian_eig(rows[3:], cov, std**2 * np.eye(5))


@pytest.mark.slow
def test_a_node_counts_for_all_its_candidates(key):
    problem, design, truth = curved_after_data(key)
    asked, model = (asked := terms_for(problem, design, None)), asked.experiment.model
    assert asked.candidates > 4
    with jax.enable_x64(True):
        u = np.random.default_rng(0).standard_normal((4096, 17))
        truths, first = asked.nodes(Earlier.of(model, u[:1, :12]), u, 0)
    weights, gains, lucks = weights_of(truths)[:, None], first[:, :1], first[:, 5:]
    errors = np.sqrt(np.sum((weights * lucks) ** 2, axis=0))
    assert np.all(np.abs(np.sum(weights * lucks, axis=0)) < 4 * errors)
    assert (gains[:, 0] - lucks[:, 0]).std() < 0.9 * gains.std()
    estimate = jb.eig(problem, design, key=key)
    assert (estimate.method, estimate.converged) == ("importance", True)
    assert estimate.lower <= truth <= estimate.upper


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
def test_importance_sampling_after_data_keeps_to_every_budget(key):
    problem, methods = bent_after_data(key), set()
    for budget in (3000, 6000, 9000, 14_000, 20_000):
        found = jb.eig(problem, [-9.0, 4.0, 9.0], key=key, max_evaluations=budget, rtol=1e-3)
        methods.add(found.method)
        assert found.evaluations <= budget
    assert "importance" in methods


class Offering(AbstractWay):
    def __init__(self, plan, bounds):
        super().__init__(bounds=bounds)
        object.__setattr__(self, "offer", plan)

    def plan(self, goal, least_gain, budget):
        return self.offer if self.offer.runs <= budget.runs else None

    def refine(self, step):
        raise AssertionError("choosing a step must not take it")


@pytest.mark.parametrize(
    ("runs", "chosen"), [(10**6, "cheap"), (5000, "costly"), (500, "closer"), (50, None)]
)
def test_the_schedule_takes_the_least_work_that_will_do(runs, chosen):
    plans = [
        Plan("costly", work=9.0, runs=1000, half_width=0.001),
        Plan("cheap", work=2.0, runs=10_000, half_width=0.008),
        Plan("closer", work=1.0, runs=100, half_width=0.05),
        Plan("no better", work=0.1, runs=10, half_width=0.099),
    ]
    bounds = Bounds("mixture", np.full(8, 0.9), np.full(8, 1.1), 1.0, 0.0)
    knowledge = Knowledge(tuple(Offering(plan, bounds) for plan in plans))
    choice = knowledge.next_step(Tolerance(0.01, 0), Budget(runs, runs, 0))
    assert (choice and choice.plan.step) == chosen


@pytest.mark.parametrize(
    ("foretold", "to_beat", "goes_on"), [(0.05, 8, True), (0.05, 4, False), (0.008, 1.01, True)]
)
def test_no_run_is_spent_on_a_wider_answer_than_one_at_hand(foretold, to_beat, goes_on):
    bounds = Bounds("mixture", np.full(8, 0.9), np.full(8, 1.1), 1.0, 0.0)
    knowledge = Knowledge((Offering(Plan("more", 1.0, 100, foretold), bounds),))
    choice = knowledge.next_step(Tolerance(0.01, 0), Budget(1000, 1000, 0, to_beat=to_beat))
    assert bool(choice) == goes_on


@pytest.mark.parametrize(
    ("rival", "is_chosen"),
    [
        (Plan("fewer runs", work=150.0, runs=10, half_width=0.008), True),
        (Plan("far more work", work=300.0, runs=10, half_width=0.008), False),
        (Plan("a trifling guess", 900.0, 900, 0.008, step_work=1.0, is_guess=True), True),
        (Plan("a costly guess", 900.0, 900, 0.008, step_work=20.0, is_guess=True), False),
        (Plan("no guess", 900.0, 900, 0.008, step_work=1.0), False),
    ],
)
def test_the_schedule_allows_for_poor_forecasts(rival, is_chosen):
    least = Plan("least work", work=100.0, runs=1000, half_width=0.008, step_work=100.0)
    bounds = Bounds("mixture", np.full(8, 0.9), np.full(8, 1.1), 1.0, 0.0)
    knowledge = Knowledge((Offering(least, bounds), Offering(rival, bounds)))
    choice = knowledge.next_step(Tolerance(0.01, 0), Budget(10**6, 10**6, 0))
    assert choice.plan is (rival if is_chosen else least)


@pytest.mark.long
@pytest.mark.parametrize(("std", "terms", "sensors"), [(1.0, 100, 10), (0.5, 30, 30)])
def test_harder_aquifers_converge_under_their_gaussian_bound(std, terms, sensors, key):
    mesh = aquifer_study().mesh
    field = jb.models.RandomField(mesh, length=1500.0, std=std, median=800.0, terms=terms)
    problem = jb.models.elliptic(
        field, {"river": jb.fem.Dirichlet(20.0)}, jb.GaussianNoise(std=0.01), source=1e-4
    )
    rng = np.random.default_rng(0)
    design = np.vstack([AQUIFER_LAYOUT, rng.choice(mesh.centroids, sensors - 10, replace=False)])
    estimate, probe = jb.eig(problem, design, key=key), jb.fem.Probe(mesh)
    river = {"river": lambda points: np.full(len(points), 20.0)}
    fields = [skfem_solve(mesh, field(x), 1e-4, river) for x in rng.normal(size=(300, terms))]
    signal = np.cov(np.asarray(probe(np.array(fields), design)).T) / 0.01**2
    assert estimate.converged
    assert np.log(2**15) < estimate.lower < 0.5 * np.linalg.slogdet(np.eye(sensors) + signal)[1]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_the_example_reaches_the_best_known_gain(seed):
    found = answer("place", ROOT / "examples" / "aquifer.toml", "--seed", seed)
    assert found["converged"]
    assert found["eig"] >= 16.65
