"""`Adaptive`: its posteriors and choices against closed forms, and what it does with bad data."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from adaptive_studies import ces, location_finding, psychometric_trial
from adaptive_trials import LENGTHS, gain_of
from lowering import host_calls_on_cuda
from problems import working_memory
from scipy import stats
from scipy.special import expit

import jaxbed as jb

slow = pytest.mark.slow
LINE = jb.Problem(lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5))
TIMES = jb.Box(-1.0, 1.0)


def told(study, answer, rounds):
    seen = []
    for _ in range(rounds):
        seen.append((design := study.ask(), y := answer(design)))
        study = study.tell(design, y)
    return study, seen


def on_a_line(truth, seed=0):
    rng = np.random.default_rng(seed)
    return lambda t: truth[0] + truth[1] * float(t) + 0.5 * rng.standard_normal()


def exact_line(seen):
    rows, y = np.array([[1, t] for t, _ in seen], float), np.array([y for _, y in seen])
    cov = np.linalg.inv(np.eye(2) / 4 + rows.T @ rows / 0.25)
    return cov @ rows.T @ y / 0.25, np.sqrt(np.diag(cov))


@pytest.mark.parametrize("truth", [(1.0, -0.5), (10.0, 1.0)])
def test_a_line_is_measured_at_its_ends_and_has_the_exact_posterior(truth, key):
    """The second truth is five stds out in the prior."""
    study, seen = told(jb.Adaptive(LINE, TIMES, key=key), on_a_line(truth), 12)
    mean, std = exact_line(seen)
    assert np.abs([t for t, _ in seen]).min() > 0.9
    assert abs(sum(np.sign(t) for t, _ in seen)) <= 2
    for found in (study, study.problem.prior):
        assert np.all(abs(found.mean - mean) < 0.1 * std)
        assert np.allclose(found.std, std, rtol=0.06)
    assert (study.rounds, study.recoveries) == (12, 0)


def test_nothing_compiles_after_the_first_round(key, caplog):
    study = told(jb.Adaptive(LINE, TIMES, key=key), on_a_line((1, 1)), 1)[0]
    other = jax.random.key(5)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        told(study, on_a_line((1, 1)), 20)[0].tell(0, 1)
        jb.Adaptive(LINE, TIMES, key=other)
    assert [one.getMessage() for one in caplog.records if "Compiling" in one.getMessage()] == []


@pytest.mark.parametrize(
    ("design", "y", "message"),
    [
        (0.5, [1.0, 2.0], "y has 2 values"),
        (0.5, np.nan, "must be finite"),
        (0.5, "high", "must be a number"),
        (0.5, 40.0, "cannot explain"),
        (0.5, 1e30, "cannot explain"),
        ([0.5, 1.0], 1.0, "must have the shape"),
        ({"t": 0.5}, 1.0, "must have the shape"),
        (np.inf, 1.0, "must be finite"),
    ],
)
def test_a_bad_datum_is_an_error_that_leaves_the_study_as_it_was(design, y, message, key):
    study = told(jb.Adaptive(LINE, TIMES, key=key), on_a_line((1, 1)), 3)[0]
    before = study.tell(0.5, 1.0)
    with pytest.raises(ValueError, match=message):
        study.tell(design, y)
    assert jax.tree.all(jax.tree.map(np.array_equal, study.tell(0.5, 1.0), before))


def test_an_outlier_is_taken_with_a_warning(key):
    study = told(jb.Adaptive(LINE, TIMES, key=key), on_a_line((1, 1)), 30)[0]
    with pytest.warns(jb.AccuracyWarning) as caught:
        assert study.tell(0.0, 5.0).rounds == 31
    assert "StudentNoise" in str(caught[0].message)
    assert caught[0].filename == __file__


@slow
def test_an_answer_that_no_parameter_could_give(key):
    sure = jb.Problem(lambda x, d: 1.0 * (x > d), jb.Uniform(0, 1), jb.Bernoulli())
    study, seen = told(jb.Adaptive(sure, jb.Box(0.0, 1.0), key=key), lambda d: d < 0.3, 12)
    assert [float(d) for d, _ in seen[:3]] == pytest.approx([0.5, 0.25, 0.375], abs=0.04)
    assert study.mean[0] == pytest.approx(0.3, abs=2**-11)
    for y, message in ((1, "impossible at every particle"), (0.5, "give 0 or 1")):
        with pytest.raises(ValueError, match=message):
            study.tell(0.9, y)


@slow
def test_particles_that_lost_the_true_mode_are_drawn_again(key):
    fold = jb.Problem(lambda x, d: x**2 + d * x, jb.Normal(2.5, std=1), jb.GaussianNoise(std=0.01))
    study = jb.Adaptive(fold, jb.Box(0.0, 0.1), key=key).tell(0.0, 4.0)
    # The mode at -2 has 5e-5 of the mass, and no particle.
    assert study._state.belief.particles.w.min() > -2.5
    with pytest.warns(jb.AccuracyWarning, match="drawn again"):
        study = study.tell(0.1, 3.8).tell(0.1, 3.8)
    assert study.recoveries == 1
    assert study.mean[0] == pytest.approx(-2, abs=1e-3)


@slow
def test_symmetric_modes_keep_their_halves(single, key):
    problem, space, rounds = location_finding()
    sources, rng = jnp.array([0.8, -0.3, -1.1, 0.9]), np.random.default_rng(0)
    study, _ = told(
        jb.Adaptive(problem, space, key=key),
        lambda point: problem.forward(sources, point) + 0.5 * rng.standard_normal(),
        2 * rounds,
    )
    found = study.problem.prior
    is_first = np.abs(found.points - sources[None]).max(axis=1) < 0.03
    is_second = np.abs(found.points - jnp.roll(sources, 2)[None]).max(axis=1) < 0.03
    assert [found.weights @ is_first, found.weights @ is_second] == pytest.approx(
        [0.5] * 2, abs=0.05
    )


@slow
def test_a_narrow_peak_of_the_gain_is_found(single):
    """In a square of 8, one source is known to 0.03 and the other ten times better."""
    prior = jb.Normal([1.3, -0.7, -1, 1], std=[0.03, 0.03, 0.003, 0.003])
    problem, space, _ = location_finding()
    nearly = jb.Problem(problem.forward, prior, problem.noise)
    asked = [jb.Adaptive(nearly, space, key=jax.random.key(seed)).ask() for seed in range(10)]
    assert sum(np.hypot(*(own - prior.mean[:2])) < 0.1 for own in asked) >= 8


@slow
def test_hundreds_of_rounds_agree_with_quadrature_and_outgrow_their_room(single, key):
    rng = np.random.default_rng(0)
    study = jb.Adaptive(working_memory(), jb.Choice(LENGTHS), key=key)
    study, seen = told(study, lambda length: rng.random() < expit(9.3 - float(length)), 1100)
    spans = np.linspace(8, 11, 3001)
    logs = sum(np.log(expit((2 * y - 1) * (spans - float(n)))) for n, y in seen)
    weights = np.exp(logs - logs.max()) * stats.norm(7, 2).pdf(spans)
    std = np.sqrt(np.cov(spans, aweights=weights))
    assert study.mean[0] == pytest.approx(np.average(spans, weights=weights), abs=0.1 * std)
    assert study.std[0] == pytest.approx(std, rel=0.05)


@slow
def test_a_psychometric_function_with_lapses_agrees_with_quadrature(single):
    is_held, ratios = np.transpose([psychometric_trial(seed) for seed in range(8)], (1, 0, 2))
    assert is_held.mean() > 0.7
    assert np.allclose(ratios, 1, atol=0.1)


@slow
def test_its_choices_gain_what_exact_greedy_ones_do(single, key):
    study = jb.Adaptive(working_memory(), jb.Choice(LENGTHS), key=key)
    assert gain_of(study, 10) == pytest.approx(1.0892709, abs=0.003)


@slow
def test_many_studies_under_jit_scan_and_vmap(key):
    def whole(key, truth):
        def round_(study, noise):
            t = study.ask()
            return study.tell(t, y := truth[0] + truth[1] * t + noise), (t, y)

        noise = 0.5 * jax.random.normal(key, (6,))
        # The third datum is lost.
        return jax.lax.scan(round_, jb.Adaptive(LINE, TIMES, key=key), noise.at[2].set(jnp.nan))

    run, inputs = jax.jit(jax.vmap(whole)), (jax.random.split(key, 3), jnp.eye(3, 2))
    studies, (times, ys) = run(*inputs)
    assert (studies.rounds.tolist(), studies.refusals.tolist()) == ([5] * 3, [1] * 3)
    for k in range(3):
        mean, std = exact_line(
            [pair for pair in zip(times[k], ys[k], strict=True) if pair[1] == pair[1]]
        )
        assert np.all(abs(studies.mean[k] - mean) < 0.1 * std)
    assert len(jax.tree.map(lambda leaf: leaf[0], studies).problem.prior._observations) == 5
    with pytest.raises(ValueError, match="many studies"):
        studies.tell(0.0, 0.0)
    assert host_calls_on_cuda(run.trace(*inputs)) == []


def _apart(x, at):
    """The first parameter shows where `at` is 0, and the second far more plainly where it is 1."""
    return (1 - at) * x[0] + 5 * at * x[1]


@slow
@pytest.mark.parametrize(
    ("target", "best"),
    [(None, 1), ([0], 0), (jb.Forecast(lambda x: jnp.exp(x[0]), resolution=0.1), 0)],
)
def test_a_target_turns_the_choice(target, best, key):
    problem = jb.Problem(_apart, jb.Normal([0, 0], std=1), jb.GaussianNoise(std=0.5))
    study = jb.Adaptive(problem, jb.Box(0.0, 1.0), key=key, target=target)
    assert study.ask() == pytest.approx(best, abs=0.05)


@slow
def test_designs_are_ranked_beyond_the_ceiling_of_the_nodes(key):
    sharp = jb.Problem(lambda x, d: d * x, jb.Normal([0] * 3, std=1), jb.GaussianNoise(std=1e-3))
    study = jb.Adaptive(sharp, jb.Shares(3), key=key)
    assert np.allclose(study.ask(), 1 / 3, atol=0.04)


def _mixed(x, design):
    return x[0] * design["dose"] + x[1] * design["times"].sum() * design["count"]


@slow
@pytest.mark.parametrize("is_traced", [True, False])
def test_a_constraint_on_a_space_of_several_parts(is_traced, key):
    def cost(design):
        total = design["dose"] + design["count"] + design["times"].sum() - 5
        return total if is_traced else float(total)

    space = {
        "dose": jb.Box(0.0, 4.0),
        "count": jb.Box(1, 3, integer=True),
        "times": jb.Times(2, 0, 2, min_gap=0.5),
    }
    problem = jb.Problem(_mixed, jb.Normal([0, 0], std=1), jb.GaussianNoise(std=1.0))
    study, seen = told(jb.Adaptive(problem, space, key=key, constraint=cost), lambda _: 0.0, 4)
    assert all(cost(design) <= 0 and np.diff(design["times"]) >= 0.5 for design, _ in seen)
    # The most that the output's std can be is 6.
    assert np.hypot(*(_mixed(x, seen[0][0]) for x in np.eye(2))) > (5.8 if is_traced else 5.2)
    with pytest.raises(ValueError, match="must lie in the space"):
        study.tell(seen[0][0] | {"count": 7}, 0.0)


@slow
def test_a_sensor_on_a_solved_field(key):
    grid = jnp.linspace(0, 1, 21)
    model = jb.FieldModel(
        lambda x: x * grid**2, lambda u, at: jnp.interp(at[:, 0], grid, u) * at[:, 1]
    )
    problem = jb.Problem(model, jb.LogNormal(0, std=0.3), jb.GaussianNoise(std=0.2))
    space = jb.Sensors(1, region=[[0, 0], [1, 1]], forbidden=[[[0.6, 0.5], [2, 2]]])
    assert np.allclose(jb.Adaptive(problem, space, key=key).ask(), [[1, 0.5]], atol=0.03)


def test_a_finite_prior_is_exact(key):
    problem = jb.Problem(lambda x, d: x * d, jb.Samples([1.0, 4.0], [3, 1]), jb.Poisson())
    study = jb.Adaptive(problem, jb.Choice([0.1, 1.0]), key=key)
    assert study.ask() == 1
    odds = stats.poisson(4).pmf(3) / stats.poisson(1).pmf(3) / 3
    assert study.tell(1, 3).problem.prior.weights[1] == pytest.approx(odds / (1 + odds))


@slow
def test_it_goes_on_from_earlier_data_and_hands_on_its_own(key):
    earlier = [(-0.3, 1.0), (0.2, 0.4)]
    problem = jb.condition(LINE, *map(np.array, zip(*earlier, strict=True)), key=key)
    study, seen = told(jb.Adaptive(problem, TIMES, key=key), on_a_line((1, -1)), 3)
    again, later = told(jb.Adaptive(study.problem, TIMES, key=key), on_a_line((1, -1), 1), 2)
    last = jb.condition(again.problem, 0.5, [0.3], key=key)
    mean, std = exact_line([*earlier, *seen, *later, (0.5, 0.3)])
    assert np.all(abs(last.prior.mean - mean) < 0.05 * std)
    mean, std = exact_line([*earlier, *seen, *later])
    assert np.all(abs(again.mean - mean) < 0.1 * std)


@pytest.mark.long
def test_ces_finds_its_parameters(single, key):
    problem, space, rounds = ces()
    truth, keys = jnp.array([0.6, 0.2, 0.3, 0.5, 20.0]), iter(jax.random.split(key, rounds))

    def rating(baskets):
        return problem.noise.sample(next(keys), jnp.stack(problem.forward(truth, baskets)))

    study, _ = told(jb.Adaptive(problem, space, key=key), rating, rounds)
    assert np.all(abs(study.mean - truth) < 4 * study.std)
    assert np.all(study.std < 0.05 * truth)
    with pytest.raises(ValueError, match="impossible"):
        study.tell(study.ask(), 16.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"problem": jb.Problem(jb.Simulator(_apart), LINE.prior, LINE.noise)},
            "condition in turn",
        ),
        ({"problem": "line"}, "Expected a Problem"),
        ({"space": [-1, 1]}, "space must be"),
        ({"key": 0}, "key must be"),
        ({"particles": 4}, "at least 16"),
        ({"particles": 10**9}, "over the limit"),
        ({"target": [2]}, "indices of x"),
        ({"constraint": lambda t: 5 + t}, "No design"),
        ({"problem": jb.Problem(lambda x, t: jnp.log(x), LINE.prior, LINE.noise)}, "NaN"),
    ],
)
def test_what_cannot_begin(changes, message, key):
    with pytest.raises(ValueError, match=message):
        jb.Adaptive(**{"problem": LINE, "space": TIMES, "key": key} | changes)
