"""The search finds known optima, in any space, with or without a gradient."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from commands import SAMPLES, answer, refusal, written
from oracles import central_difference, gaussian_eig
from searches import SEARCHES

import jaxbed as jb
from jaxbed._entropy.contrastive import Contrastive
from jaxbed._entropy.mixture import build_mixture
from jaxbed._search.feasible import Feasible
from jaxbed._search.spaces import as_chart

QUICK = ["Huan-Marzouk", "advertising", "A/B test", "factorial"]
NOISE = jb.GaussianNoise(std=0.5)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.long) for n in SEARCHES]
)
def test_the_best_design_is_found(name, key):
    case = SEARCHES[name]()
    best = jb.optimize(case.problem, case.space(), key=key, rtol=0.03)
    assert case.judge(np.asarray(best.design)) >= case.least
    assert np.all(np.diff(best.history) >= 0)
    np.testing.assert_array_equal(best.path[-1], best.design)
    assert len(best.starts) == 6


@pytest.mark.parametrize("relative", [0.0, 0.2])
def test_the_quiet_gradient_is_that_of_the_information(relative):
    x, noise = np.random.default_rng(0).normal(size=(12, 2)), np.random.default_rng(1)
    weights, rule = np.arange(1, 13) / 78, Contrastive(noise.normal(size=(120_000, 2)), 120_000)
    grid = np.stack(np.meshgrid(*[np.arange(-14, 18, 0.1)] * 2), -1).reshape(-1, 1, 2)

    def parts(d):
        return 2 + d * x + x[:, ::-1] / d, 0.5 + 0.2 * d

    def by_quadrature(d):
        means, std = parts(d)
        variances = std**2 + (relative * means) ** 2
        logs = -0.5 * np.sum((grid - means) ** 2 / variances + np.log(2 * np.pi * variances), -1)
        return 0.01 * np.sum(
            weights * np.exp(logs) * (logs - np.log(np.exp(logs) @ weights)[:, None])
        )

    def ours(d):
        means, std = parts(d)
        mixture = build_mixture(means, jb.GaussianNoise(std=std, relative=relative), weights)
        return rule._information(mixture, None, None)

    value, slope = jax.jit(jax.value_and_grad(ours))(1.5)
    assert value == pytest.approx(by_quadrature(1.5), abs=0.005)
    assert slope == pytest.approx(central_difference(by_quadrature, 1.5, 1.0), abs=0.003)


def _near(x, d):
    """`d` is a place and the peak that is sought, whose width is its distance from an end."""
    return x * jnp.exp(-(((d[0] - d[1]) / jnp.minimum(d[1], 1e5 - d[1])) ** 2) * 8)


@pytest.mark.parametrize("peak", [2.0, 300.0, 4e4, 1e5 - 3])
def test_a_plain_box_needs_no_hint_of_scale(peak, key):
    problem = jb.Problem(_near, jb.Uniform(0, 1), NOISE)
    place = jb.optimize(problem, jb.Box([0, peak], [1e5, peak]), key=key).design[0]
    assert abs(place - peak) < 0.01 * min(peak, 1e5 - peak)


def _rows(design):
    """A linear model's rows, which depend on every part of a design."""
    entries = jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(design)])
    return jnp.stack([jnp.cos(entries), jnp.sqrt(1 + entries**2) / 2, jnp.sin(2 * entries)], axis=1)


def _gain(design):
    rows = np.asarray(_rows(design))
    return gaussian_eig(rows, np.eye(3), 0.25 * np.eye(len(rows)))


def _total(design):
    return sum(part.sum() for part in jax.tree.leaves(design))


def _random_space(rng):
    """Spaces, each with a start and a test of its designs."""
    options, gap = rng.uniform(0, 4, 6), rng.uniform(0.1, 0.5)
    kinds = [
        (jb.Box([0.1] * 2, 4, log=True), [0.5, 1.0], lambda d: np.all((d >= 0.1) & (d <= 4))),
        (jb.Box([0] * 3, 5, integer=True), [1, 0, 2], lambda d: set(d) <= set(range(6))),
        (
            jb.Times(2, 0, 4, min_gap=gap, fixed=[1.0]),
            [0.2, 1.0, 2.0],
            lambda d: np.diff(d).min() >= gap and 1 in d and d[0] >= 0 and d[-1] <= 4,
        ),
        (jb.Choice(options, 2, repeat=False), options[:2], lambda d: len({*d} & {*options}) == 2),
        (jb.Shares(3, 2.0), [1, 0.5, 0.5], lambda d: d.min() > 0 and abs(d.sum() - 2) < 1e-12),
        (
            jb.Sensors(2, region=[[0, 0], [3, 2]], min_spacing=gap),
            [[0.0, 0.0], [1.0, 1.0]],
            lambda d: np.linalg.norm(d[0] - d[1]) >= gap and np.all((d >= 0) & (d <= [3, 2])),
        ),
    ]
    return zip(*(kinds[k] for k in rng.permutation(6)[: rng.integers(1, 4)]), strict=True)


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 10))]
)
@pytest.mark.filterwarnings("ignore:The search was still rising")
def test_any_result_is_feasible_and_no_worse_than_its_start(seed):
    rng, seen = np.random.default_rng(seed), []
    space, start, tests = _random_space(rng)
    start = tuple(map(np.asarray, start))
    budget = _total(start) + rng.uniform(0.01, 1)

    def forward(x, design):
        jax.debug.callback(lambda design: seen.append(jax.tree.map(np.array, design)), design)
        return _rows(design) @ x

    def constraint(design):
        return _total(design) - budget

    problem = jb.Problem(forward, jb.Normal(np.zeros(3), std=1), NOISE)
    options = {"key": jax.random.key(seed), "starts": 2, "steps": 20, "constraint": constraint}
    best = jb.optimize(problem, space, start=start, **options)
    assert _gain(best.design) >= _gain(start) - 1e-9
    assert constraint(best.design) <= 0
    assert all(test(np.asarray(part)) for test, part in zip(tests, best.design, strict=True))
    assert len(seen) > 30  # a small space is tried whole, and no more
    for design in seen:
        assert constraint(design) <= 1e-12
        assert all(test(part) for test, part in zip(tests, design, strict=True) if part.ndim < 2)


def _decay(x, design):
    return jnp.exp(-x * (design["times"] - design["offset"]) / design["unit"])


def test_units_and_offsets_change_nothing(key):
    problem, found = jb.Problem(_decay, jb.LogNormal(0, std=0.5), jb.GaussianNoise(std=0.2)), []
    for unit, offset in [(1.0, 0.0), (3600.0, 1.7e9)]:
        space = {"times": jb.Box([offset] * 2, offset + 50 * unit), "unit": jb.Box(unit, unit)}
        best = jb.optimize(problem, space | {"offset": jb.Box(offset, offset)}, key=key).design
        found.append((best["times"] - offset) / unit)
    np.testing.assert_allclose(*found, rtol=1e-3)


PRECISIONS, COSTS = np.array([4.0, 1, 0.25, 0.05]), np.array([1.0, 2, 1, 3])
REPEATS = jb.Problem(
    lambda x, n: jnp.sqrt(n * PRECISIONS) * x, jb.Normal(np.zeros(4), std=1), NOISE
)


def _gain_of_repeats(counts):
    return 0.5 * np.log1p(4 * np.asarray(counts) * PRECISIONS).sum(axis=-1)


def test_a_budget_is_filled_like_water(key):
    best = jb.optimize(
        REPEATS, jb.Box([1e-9] * 4, 20), key=key, constraint=lambda n: n @ COSTS - 12
    )
    floors = COSTS / (4 * PRECISIONS)
    spent = np.append((12 + floors[:3].sum()) / 3 - floors[:3], 0)
    assert best.design @ COSTS <= 12
    assert _gain_of_repeats(best.design) == pytest.approx(_gain_of_repeats(spent / COSTS), abs=1e-3)


def test_a_knapsack_with_a_constraint_in_plain_python(key):
    every = np.array(list(itertools.product(range(13), repeat=4)))
    space = jb.Box([0] * 4, 12, integer=True)
    best = jb.optimize(REPEATS, space, key=key, constraint=lambda n: float(n @ COSTS) - 12)
    assert _gain_of_repeats(best.design) == _gain_of_repeats(every[every @ COSTS <= 12]).max()


def test_a_search_for_a_feasible_design_overflows_nothing_in_float32(single):
    least, rng = np.array([0.3, 0.25, 0.2, 0.14, 0.1]), np.random.default_rng(0)
    space = Feasible.of(as_chart(jb.Shares(5), None), lambda d: least - d, rng)
    with np.errstate(over="raise"):
        assert np.all(space.chart.decode(space.draw(4, rng)) >= least - 1e-6)


def test_a_sliver_of_feasible_designs_is_found_and_none_is_an_error(key):
    space = jb.Box([0.0] * 4, 20)
    design = jb.optimize(REPEATS, space, key=key, constraint=lambda n: jnp.abs(n - 7) - 0.01).design
    np.testing.assert_allclose(design, 7.01, atol=1e-3)
    for options, message in [
        ({"constraint": lambda n: 81 - n.sum()}, r"No design.*20\..*exceeds it by 1\."),
        ({"constraint": lambda n: n.sum() < 3}, "not True, False"),
        ({"constraint": lambda n: n[7]}, "out of bounds"),
        ({"constraint": lambda n: n - 1, "start": [2] * 4}, "start breaks the constraint by 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.optimize(REPEATS, space, key=key, **options)


def _counted_down(x, times):
    """JAX cannot run a `while_loop` backwards."""
    rate = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] * x), (0, times))[1]
    return jnp.exp(-rate)


def _decaying(forward):
    return jb.Problem(forward, jb.LogNormal(0, std=0.2), jb.GaussianNoise(std=0.1))


def test_a_model_with_forward_mode_only(key):
    best = jb.optimize(_decaying(_counted_down), jb.Times(2, 0, 100), key=key)
    np.testing.assert_allclose(best.design, 1, atol=0.1)


def test_a_simulator_is_searched_within_its_budget(key):
    seen = []

    def simulate(x, times):
        seen.append(times)
        return np.exp(-x * times)

    with ThreadPoolExecutor(1) as pool:
        problem = _decaying(jb.Simulator(simulate, executor=pool))
        space = jb.Times(2, 0, 10, min_gap=0.1)
        best = jb.optimize(problem, space, key=key, max_evaluations=16_000, rtol=0.05)
        with pytest.raises(ValueError, match="needs 2,000"):
            jb.optimize(problem, space, key=key, max_evaluations=100)
    assert best.search_evaluations <= 8000
    assert abs(len(seen) - best.search_evaluations - best.estimate.evaluations) <= 34
    assert np.diff(seen).min() >= 0.1
    np.testing.assert_allclose(best.design, 1, atol=0.35)


def test_a_model_that_raises_is_told_about_times(key):
    import equinox as eqx

    problem = _decaying(lambda x, t: eqx.error_if(x * t, t[0] > t[1], "ts must be increasing"))
    with pytest.raises(ValueError, match=r"increasing.*use Times") as caught:
        jb.optimize(problem, jb.Box([0, 0], 1), key=key)
    assert "Traceback" not in str(caught.value)


BUMP = jb.Problem(lambda x, d: x * jnp.exp(-((d - 0.6) ** 2)), jb.Normal(0, std=1), NOISE)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.add_noise(0.01, 0.55, key=jax.random.key(0)), optax.adam(0.02)),
        optax.MultiSteps(optax.adam(0.02), 2),
        optax.lookahead(optax.adam(0.02), 3, 0.5),
        optax.polyak_sgd(),
    ],
    ids=["keys", "MultiSteps", "lookahead", "polyak"],
)
def test_optimisers_with_unusual_states(optimizer, key):
    best = jb.optimize(BUMP, jb.Box(0, 1), key=key, optimizer=optimizer, starts=1, steps=20)
    assert best.design == pytest.approx(0.6, abs=0.02)


def test_a_search_says_when_it_never_moved_or_was_still_rising(key):
    flat = jb.Problem(lambda x, d: x + 0 * d, BUMP.prior, NOISE)
    with pytest.warns(jb.AccuracyWarning, match="never moved"):
        jb.optimize(flat, jb.Box(0, 1), key=key)
    valley = jb.Problem(
        lambda x, d: x / (1 + jnp.sum((d - np.arange(30) / 10) ** 2)), BUMP.prior, NOISE
    )
    with pytest.warns(jb.AccuracyWarning, match="still rising"):
        jb.optimize(valley, jb.Box(np.zeros(30), 3), key=key, starts=1, steps=5)


MODEL = """
import jax.numpy as jnp, jaxbed as jb
def forward(x, design):
    return jnp.array([1.0, 3.0, 2.0])[design["gauge"]] * design["effort"] * design["at"][1] * x
def cheap(design):
    return design["gauge"] + design["effort"][0] - 1.5
problem = jb.Problem(forward, jb.Normal([0, 0], std=[2, 1]), jb.GaussianNoise(std=1))
"""


def test_spaces_in_a_problem_file(tmp_path):
    written(tmp_path / "model.py", MODEL)
    path = written(tmp_path / "p.toml", text := (SAMPLES / "spaces-v1" / "parts.toml").read_text())
    answer("place", path, "--out", tmp_path)
    best = jb.load(tmp_path)
    assert (best.design["gauge"], best.design["at"][1]) == (1, 2)
    np.testing.assert_allclose(best.design["effort"], 0.5, atol=2e-3)
    assert best.search_evaluations > 0
    assert "effort[1]" in (tmp_path / "design.csv").read_text()
    assert answer("eig", path)["eig"] == pytest.approx(0.5 * np.log(17))
    for old, new, message in [
        (
            "total = 1.0",
            "min_gap = 1.0",
            'design.parts.effort], min_gap is not for kind = "shares"',
        ),
        ("high = 2.0", "", "needs `high`"),
        ('"cheap"', '"dear"', "names no function"),
    ]:
        assert message in refusal("place", written(path, text.replace(old, new)))


def test_a_small_space_is_tried_whole(key):
    """Only one pair of settings gives a signal, and no move of one entry leads to it."""

    def lock(x, design):
        return x * (0.01 + (design["first"] == 13) * (design["second"] == 4))

    space = {"first": jb.Choice(np.arange(25.0)), "second": jb.Box(0, 19, integer=True)}
    problem = jb.Problem(lock, jb.Uniform(-1, 1), NOISE)
    for own in jax.random.split(key, 4):
        best = jb.optimize(problem, space, key=own, rtol=0.1)
        assert (best.design["first"], best.design["second"]) == (13, 4)


@pytest.mark.filterwarnings("ignore:The search was still rising")
@pytest.mark.parametrize("repeat", [False, True])
def test_the_search_is_never_below_greedy_choice(repeat, key):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1500, 12)) * rng.lognormal(0, 0.5, (1500, 1))

    def gain(picks):
        return gaussian_eig(rows[picks], np.eye(12), 0.25 * np.eye(len(picks)))

    greedy = []
    for _ in range(10):
        left = np.linalg.inv(np.eye(12) + 4 * rows[greedy].T @ rows[greedy])
        variances = np.einsum("ni,ij,nj->n", rows, left, rows)
        variances[greedy] *= repeat
        greedy.append(variances.argmax())
    problem = jb.Problem(
        lambda x, picks: jnp.asarray(rows)[picks] @ x, jb.Normal(np.zeros(12), std=1), NOISE
    )
    space = jb.Choice(np.arange(1500), 10, repeat=repeat)
    best = jb.optimize(problem, space, key=key, starts=1, steps=1)
    assert gain(np.asarray(best.design)) >= gain(greedy) - 1e-9
