"""`models.linear`, and `select` on it, against dense Gaussian algebra."""

import itertools

import numpy as np
import pytest

import jaxbed as jb


def stated(seed, rows=14, dim=9, is_correlated=False, std=0.3):
    rng = np.random.default_rng(seed)
    matrix, root, spread = (rng.normal(size=own) for own in ((rows, dim), (dim, dim), (rows, rows)))
    prior, stds = root @ root.T / dim + 0.1 * np.eye(dim), std * rng.uniform(0.5, 2, rows)
    cov = np.diag(stds**2) + is_correlated * std**2 * spread @ spread.T / rows
    noise = jb.GaussianNoise(cov=cov) if is_correlated else jb.GaussianNoise(std=stds)

    def after(measured, target):
        """The gain, and the forecasts' stds."""
        seen = matrix[measured].T @ np.linalg.solve(
            cov[np.ix_(measured, measured)], matrix[measured]
        )
        aim, left = (
            matrix[target] if target else np.eye(dim),
            np.linalg.inv(np.linalg.inv(prior) + seen),
        )
        before, left = aim @ prior @ aim.T, aim @ left @ aim.T
        return 0.5 * (
            np.linalg.slogdet(before)[1] - np.linalg.slogdet(left)[1]
        ), left.diagonal() ** 0.5

    return jb.models.linear(matrix, jb.Normal(np.ones(dim), cov=prior), noise), after


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize("dim", [3, 9])
@pytest.mark.parametrize(
    ("target", "goal"), [([], "information"), ([12, 13], "information"), ([12, 13], "variance")]
)
def test_picks_and_losses_are_those_of_trying_all(is_correlated, dim, target, goal, key):
    problem, after = stated(dim, dim=dim, is_correlated=is_correlated)
    existing, groups = [0, 1, 2, 3, 4], {"old": [1, 3], "new": [6, 7]}
    found = jb.select(
        problem, None, 2, key=key, existing=existing, target=target, groups=groups, goal=goal
    )

    def value(rows):
        gain, stds = after(rows, target)
        return gain if goal == "information" else 1 - np.mean((stds / after([], target)[1]) ** 2)

    units = [[6, 7], *([k] for k in range(5, 14) if k not in (6, 7, *target))]
    best = max(value(existing + one + other) for one, other in itertools.combinations(units, 2))
    assert found.baseline == pytest.approx(value(existing))
    assert value(rows := existing + list(found.columns)) == pytest.approx(best)
    assert found.baseline + sum(found.gains) == pytest.approx(best)
    assert found.estimate.lower < after(rows, target)[0] < found.estimate.upper
    assert len(found.losses) == 4
    for name, loss, stds in found.losses:
        rest = [k for k in existing if k not in groups.get(name, [name])]
        assert loss == pytest.approx(value(existing) - value(rest))
        assert stds == pytest.approx(after(rest, target)[1][: len(target)])


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize("target", [[], [78, 79]])
def test_the_spare_ones_can_go_together_and_no_more_can(target, is_correlated, key):
    problem, after = stated(0, rows=80, dim=4, is_correlated=is_correlated)
    found = jb.select(problem, None, 1, key=key, existing=range(70), target=target)
    (gain, stds), kept = after([*range(70)], target), [k for k in range(70) if k not in found.spare]

    def is_harmless(rows):
        own = after(rows, target)
        return np.all(own[1] <= 1.01 * stds) if target else own[0] >= 0.99 * gain

    assert len(found.spare) > 3
    assert is_harmless(kept)
    assert not any(is_harmless([k for k in kept if k != one]) for one in kept)


def test_of_twins_only_one_is_spare_at_any_signal(key):
    rows, prior = (
        [[1.0, 0.0, 0.0]] * 2 + [[0.0, 1.0, 0.0], [1.0, 1.0, 0.0]],
        jb.Normal(np.zeros(3), std=1),
    )
    for std in (1e-2, 1e-6):
        problem = jb.models.linear([*rows, [1.0, 0.0, 1.0]], prior, jb.GaussianNoise(std=std))
        found = jb.select(problem, None, 1, key=key, existing=[0, 1, 2], target=[4])
        losses = {name: own for name, _, (own,) in found.losses}
        assert sorted(found.spare) in ([0, 2], [1, 2])
        assert losses[0] == pytest.approx(np.sqrt(1 + std**2 / (1 + std**2)))


@pytest.mark.parametrize("is_correlated", [False, True])
def test_a_design_is_rows_with_their_own_noise(is_correlated, key):
    problem, after = stated(1, is_correlated=is_correlated)
    for design, rows in (([7, 2], [7, 2]), (None, [*range(14)])):
        assert jb.eig(problem, design, key=key).eig == pytest.approx(after(rows, [])[0], rel=1e-5)
    found = jb.select(problem, None, 2, key=key)
    entropy = jb.eig(problem, list(found.columns), key=key).entropy
    assert found.estimate.entropy == pytest.approx(entropy, rel=1e-5)
    with pytest.raises(ValueError, match="14"):
        jb.eig(problem, [14], key=key)
    with pytest.raises(ValueError, match="whole numbers"):
        jb.eig(problem, [0.5], key=key)


@pytest.mark.slow
def test_a_search_among_rows_agrees_with_select(key):
    problem, _ = stated(2)
    best = jb.optimize(problem, jb.Choice(np.arange(14), 3), key=key)
    assert sorted(np.ravel(best.design)) == sorted(jb.select(problem, None, 3, key=key).columns)


def test_a_hundred_thousand_parameters_take_no_square_matrix(key):
    rows = np.random.default_rng(0).normal(size=(12, 100_000)) / 300
    problem = jb.models.linear(rows, jb.Normal(np.zeros(100_000), std=1), jb.GaussianNoise(std=1))
    found = jb.select(problem, None, 2, key=key, existing=[0, 1])
    seen = rows[[0, 1, *found.columns]]
    assert found.estimate.eig == pytest.approx(
        0.5 * np.linalg.slogdet(np.eye(4) + seen @ seen.T)[1]
    )


def test_what_has_no_closed_form_is_refused(key):
    prior, noise = jb.Normal([0, 0], std=1), jb.GaussianNoise(std=1)
    for problem in (
        jb.models.linear(np.eye(2), jb.Uniform([0, 0], 1), noise),
        jb.models.linear(np.eye(2), prior, jb.GaussianNoise(std=1, relative=0.1)),
        jb.models.linear(np.eye(2), prior, jb.Bernoulli(logits=True)),
        jb.Problem(lambda x, _: x, prior, noise),
    ):
        with pytest.raises(ValueError, match="optimize with a Choice"):
            jb.select(problem, None, 1, key=key)
    with pytest.raises(ValueError, match="a column for each parameter"):
        jb.models.linear(np.ones((2, 3)), prior, noise)
    with pytest.raises(ValueError, match="No parameter moves 1"):
        jb.select(jb.models.linear([[1, 1], [0, 0]], prior, noise), None, 1, key=key, target=[1])
    with pytest.raises(ValueError, match="noise"):
        jb.select(np.random.default_rng(0).random((9, 2)), None, 1, key=key)
