import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import gaussian_eig, scalar_eig

import jaxbed as jb

UNIT = jb.GaussianNoise(std=1.0)
pytestmark = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")


def correlated(members, columns, seed=0, rank=6):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(members, rank)) @ rng.normal(size=(rank, columns))


def criterion(values, columns, cov=None):
    cov = np.eye(values.shape[1]) if cov is None else cov
    picks = np.eye(values.shape[1])[list(columns)]
    return gaussian_eig(picks, np.cov(values.T), picks @ cov @ picks.T)


def test_pest_ensembles(published, key):
    noise = jb.GaussianNoise(std=0.1)
    with pytest.warns(jb.AccuracyWarning, match="50 members"):
        small = jb.select(jb.read_table(published / "pest.0.obs.csv"), noise, 2, key=key)
    assert (small.selected, small.estimate.eig) == (
        ("h02_10", "h02_05"),
        pytest.approx(5.7907, abs=1e-4),
    )
    large = jb.select(
        jb.read_table(published / "freyberg6.0.obs.csv"), noise, 5, key=key, columns="TRGW*"
    )
    assert large.estimate.eig >= 5.408


@pytest.mark.parametrize("seed", range(3))
def test_a_small_ensemble_is_searched_exhaustively_by_the_gaussian_criterion(seed, key):
    values = correlated(50, 9, seed)
    cov = 0.1 * (0.6 if seed else 0) ** np.abs(np.subtract.outer(range(9), range(9)))
    with pytest.warns(jb.AccuracyWarning, match="50 members.*3.9 nats"):
        result = jb.select(values, jb.GaussianNoise(cov=cov), 3, key=key, existing=[0], exclude=[1])
    best = max(
        itertools.combinations(range(2, 9), 3), key=lambda s: criterion(values, [0, *s], cov)
    )
    assert (set(result.selected), result.estimate.method) == (set(best), "gaussian")
    steps = [criterion(values, [0, *result.selected[:k]], cov) for k in range(4)]
    np.testing.assert_allclose([result.baseline, *result.gains], np.diff([0, *steps]))
    assert result.estimate.eig == pytest.approx(steps[-1])
    assert result.estimate.lower < np.log(50)


def test_no_single_exchange_improves_a_large_choice(key):
    values = correlated(40, 120, rank=12)
    chosen = jb.select(values, UNIT, 4, key=key).selected
    swaps = (
        [*chosen[:k], other, *chosen[k + 1 :]]
        for k in range(4)
        for other in range(120)
        if other not in chosen
    )
    assert max(criterion(values, swap) for swap in swaps) <= criterion(values, chosen)


@pytest.mark.parametrize("decoys", [1, 60])
def test_the_mixture_sees_what_a_covariance_cannot(decoys, key):
    rng = np.random.default_rng(0)
    values = np.c_[rng.choice([-50.0, 50.0], (2000, decoys)), rng.normal(0, 4, 2000)]
    result = jb.select(values, UNIT, 1, key=key)
    assert (result.selected, result.criterion, result.survival) == ((decoys,), "mixture", (1.0,))
    assert result.estimate.lower <= 0.5 * np.log(17) <= result.estimate.upper
    assert result.runners_up[0][0][1] == pytest.approx(np.log(2), abs=0.03)


@pytest.mark.slow
def test_the_best_three_of_nine_darcy_points(key):
    points = np.array(list(itertools.product([0.25, 0.5, 0.75], repeat=2)))
    problem = jb.models.darcy()
    runs = jax.lax.map(
        lambda x: problem.forward(x, points), jb.Sobol(1024).points(key, 100), batch_size=32
    )
    result = jb.select(runs, jb.GaussianNoise(std=1e-3), 3, key=key)
    assert set(result.selected) in ({4, 7, 6}, {4, 7, 8})
    assert result.estimate.eig == pytest.approx(1.813, abs=0.01)


def test_survival_tells_a_clear_pick_from_a_tie(key):
    values = np.random.default_rng(0).normal(size=(60, 9))
    survival = jb.select(values / values.std(axis=0) * [9, *[2] * 8], UNIT, 2, key=key).survival
    assert survival[0] == 1
    assert survival[1] < 0.6


def test_groups_costs_and_spacing(key):
    names = [f"{well}_{t}" for well in "abcde" for t in (1, 2)]
    values, groups = correlated(40, 10), {well: f"{well}_*" for well in "abcde"}
    costs, places = (
        dict(zip("abcde", [5, 1, 2, 2, 3], strict=True)),
        dict(zip("abcde", range(5), strict=True)),
    )
    limits = {"costs": costs, "budget": 6, "coordinates": places, "min_spacing": 1.5}
    result = jb.select(
        pd.DataFrame(values, columns=names), UNIT, None, key=key, groups=groups, **limits
    )
    feasible = [
        wells
        for size in (1, 2, 3)
        for wells in itertools.combinations("abcde", size)
        if sum(map(costs.get, wells)) <= 6 and np.all(np.diff([places[w] for w in wells]) > 1)
    ]
    best = max(
        feasible,
        key=lambda wells: criterion(values, [k for k in range(10) if names[k][0] in wells]),
    )
    assert (set(result.selected), result.cost) == (set(best), sum(map(costs.get, best)))
    assert {names[k][0] for k in result.columns} == set(best)


def test_a_target_prefers_what_predicts_it(key):
    a, b = np.random.default_rng(0).normal(size=(2, 1000))
    frame = pd.DataFrame({"loud": 20 * a, "quiet": 2 * b, "same": 0 * a, "forecast": 7 * b})
    assert jb.select(frame, UNIT, 1, key=key, exclude="forecast").selected == ("loud",)
    result = jb.select(frame, UNIT, 1, key=key, target="Forecast")
    assert result.selected == ("quiet",)
    assert result.estimate.lower <= 0.5 * np.log(5) <= result.estimate.upper
    assert result.estimate.eig == pytest.approx(0.5 * np.log(5), abs=0.06)


@pytest.mark.parametrize("members", [12, 50, 400])
def test_intervals_from_outputs_cover(members, key):
    matrix = np.random.default_rng(0).normal(size=(4, 3))
    truth = gaussian_eig(matrix, np.eye(3), np.eye(4))
    samples = np.random.default_rng(members).normal(size=(20, members, 3)) @ matrix.T
    runs = [jb.eig_from_outputs(sample, UNIT, key=key) for sample in samples]
    assert sum(run.lower <= truth <= run.upper for run in runs) >= 18


def test_choosing_among_many_does_not_flatter_the_interval(key):
    samples = np.random.default_rng(0).normal(size=(5, 50, 400))
    runs = [jb.select(sample, UNIT, 2, key=key).estimate for sample in samples]
    assert all(run.lower <= np.log(2) <= run.upper for run in runs)


def test_a_float32_table_that_cannot_resolve_the_noise(key):
    runs = (1e5 + 0.01 * correlated(200, 2)).astype(np.float32)
    for outputs in (runs, pd.DataFrame(runs)):
        with pytest.raises(ValueError, match="float32 cannot resolve"):
            jb.eig_from_outputs(outputs, jb.GaussianNoise(std=1e-3), key=key)


def test_picks_beyond_the_rank_add_little_however_small_the_noise(key):
    gains = jb.select(correlated(20, 9, rank=2), jb.GaussianNoise(std=1e-9), 3, key=key).gains
    assert gains[2] < 2 < gains[1]


def test_weights_and_relative_noise(key):
    x = np.linspace(1, 9, 800)
    estimate = jb.eig_from_outputs(x, jb.GaussianNoise(std=0.3, relative=0.1), key=key, weights=x)
    assert estimate.eig == pytest.approx(scalar_eig(x, np.hypot(0.3, 0.1 * x), x), rel=0.02)


def test_a_gap_in_a_column_that_is_not_used(key):
    values = correlated(30, 3)
    gappy = np.c_[values, np.where(values[:, 0] > 0, np.nan, -1e30)]
    assert jb.select(gappy, UNIT, 2, key=key, exclude=3).gains == pytest.approx(
        jb.select(values, UNIT, 2, key=key).gains
    )
    with pytest.raises(ValueError, match="runs failed"):
        jb.eig_from_outputs(np.ma.masked_less(values, -2), UNIT, key=key)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 9}, "of 4 candidates"),
        ({"count": None}, "count"),
        ({"columns": "hed*"}, "nothing is named"),
        ({"budget": 3}, "needs the costs"),
        ({"costs": {"a": 1}, "budget": 3}, "no value for 'b'"),
        ({"coordinates": [0, 1, 2, 3], "min_spacing": 5}, "apart"),
    ],
)
def test_bad_input(options, message, key):
    with pytest.raises(ValueError, match=message):
        jb.select(
            pd.DataFrame(correlated(20, 4), columns=list("abcd")),
            UNIT,
            **{"count": 2} | options,
            key=key,
        )
