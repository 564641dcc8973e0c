"""One emulator's answer, and the others' by their differences from it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from few_runs import hidden
from oracles import normal_scalar_eig
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxbed as jb
from jaxbed._bounds.interval import Bounds, Spreads, Tolerance, difference
from jaxbed._bounds.mixture.kernel import Factors, posterior_means
from jaxbed._bounds.mixture.way import Shape, Step
from jaxbed._bounds.questions import Gain
from jaxbed._estimate.emulated import gain, held_out, own, own_gain, question, spread
from jaxbed._estimate.estimator import answer
from jaxbed._estimate.first_runs import Case
from jaxbed._runtime.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")


def squares_under(slope, std, seed):
    """E y² = slope² + std²."""
    model = Model(lambda x, _: slope * x, jb.Normal(0, std=1), None)
    rows, case = np.arange(400), Case(None, jb.GaussianNoise(std=std))
    fold = question.Fold(model, case, None, [seed], rows, *np.zeros((3, 400, 0)), 0.0)
    return own.Scoring(fold, lambda data: data.y**2)


def test_common_draws_give_a_small_difference_its_own_small_margin():
    reference, exact = squares_under(1.0, 0.5, 0), 1.02**2 + 0.51**2 - 1.25
    like = squares_under(1.02, 0.51, 0)
    found = [
        own.shift(like._replace(fold=like.fold._replace(seed=[seed])), reference, 1.25, 0.01)
        for seed in range(100)
    ]
    means, margins = np.array(found)[..., 0].T
    assert np.sum(np.abs(means - exact) <= margins) >= 90
    assert np.median(margins) < 0.02  # independent draws would give 0.3
    assert abs(means.mean() - exact) <= own.pooled(found, np.arange(100)).margin[0]


def test_folds_take_fewer_nodes_as_far_as_their_data_are_alike():
    model = Model(lambda x, _: x + 0.3 * x**3, jb.Normal(np.zeros(2), std=1), None)
    rows, case = np.arange(64), Case(None, jb.StudentNoise(30, scale=0.3))
    fold = question.Fold(model, case, None, [0], rows, *np.zeros((3, 64, 0)), 0.0)
    cases, rng = [case], np.random.default_rng(0)
    (found,) = answer(model, cases, Gain(), Tolerance(0.01, 0), 20_000, rng)
    way = found.known.way
    alike, unlike = (own_gain.like_runs(found, fold, d) for d in (1e-3, 1.0))
    assert len(alike.weights) < len(unlike.weights) == way.shape.nodes
    coarse = way.refine(Step(Shape(len(alike.weights)), 4096, 0.0))
    assert coarse.errors.gap * np.sqrt(2e-3) < found.bounds.half_width / 2


@pytest.mark.parametrize("folds", [4, 5, 8])
def test_replicates_keep_their_mean_in_fewer_folds(folds):
    values = np.random.default_rng(0).normal(size=(8, 2))
    found = held_out.by_fold(values, np.arange(8) % folds)
    assert found.shape == (folds, 2)
    np.testing.assert_allclose(found.mean(axis=0), values.mean(axis=0))


def as_gain(low, high, noise):
    return Bounds("", np.full(8, low), np.full(8, high), (low + high) / 2, 0, least_margin=noise)


def as_variance(low, high, noise):
    return Spreads("", np.full((8, 1), low), np.full((8, 1), high), least_margin=noise)


@pytest.mark.parametrize(
    ("first", "second", "ends"),
    [
        ((5, 9, 1), (2, 6, 1), (4, 7)),  # the better of each
        ((5, 5.5, 1), (2, 2, 2.1), (4, 6.5)),  # and not the sliver from 4 to 4.1
        ((7, 8, 1), (2, 3, 1), (1, 9)),  # they disagree
    ],
)
def test_two_intervals_overlap_by_their_bias_and_not_by_luck(first, second, ends):
    for pair in ((first, second), (second, first)):
        found = gain.overlap(*(as_gain(*one) for one in pair))
        assert (found.lower, found.upper) == pytest.approx(ends)
        found = spread.overlap(*(as_variance(*one) for one in pair))
        assert np.r_[found.lower, found.upper] ** 2 == pytest.approx(ends)


@pytest.mark.parametrize(
    ("low", "high", "ends"),
    [(2, 3, (1.5, 3.5)), (3, 2.25, (1.75, 3.5)), (5, 1, (0.5, 5.5)), (-3, -1, (0, 1.5))],
)
def test_bounds_that_cross_open_and_never_close(low, high, ends):
    found, none = as_gain(low, high, 0.5), as_gain(0, 0, 0)
    assert (found.lower, found.upper) == pytest.approx(ends)
    assert difference(found, none)[1] == pytest.approx(ends[1] - 0.5)
    found = as_variance(low, high, 0.5)
    assert np.r_[found.lower, found.upper] ** 2 == pytest.approx(ends)


def test_sums_over_tiles_of_nodes_are_those_over_all():
    rng = np.random.default_rng(1)
    nodes, y = rng.normal(size=(1103, 2)), rng.normal(size=(7, 2)) * np.geomspace(1, 30, 7)[:, None]
    weights = rng.dirichlet(np.ones(1103)) * (np.arange(1103) != 5)
    logs = stats.norm.logpdf(y[:, None], nodes, 0.1).sum(axis=-1)
    noise = jb.GaussianNoise(std=0.1)
    evidence, means = posterior_means(Factors.of(noise, y, nodes), weights, nodes)
    np.testing.assert_allclose(evidence, logsumexp(logs, axis=1, b=weights), rtol=1e-9)
    posteriors = softmax(logs + np.log(weights + 1e-300), axis=1)
    np.testing.assert_allclose(means, posteriors @ nodes, atol=1e-9)


@pytest.mark.slow
def test_no_runs_are_added_for_what_runs_cannot_mend(key, monkeypatch):
    """The emulator gets too few runs of its own to meet the tolerance."""
    monkeypatch.setattr(question.Fold, "budget", lambda *_: 256)
    calls, plain = [], gain.own_gain
    monkeypatch.setattr(gain, "own_gain", lambda *both: calls.append(1) or plain(*both))
    box = hidden()
    with ThreadPoolExecutor(1) as pool:
        simulator = jb.Simulator(lambda x, _: box.simulate(x)[:3], executor=pool)
        found = jb.eig(jb.Problem(simulator, box.prior, box.noise), key=key, rtol=0.03)
    assert found.lower <= box.gain <= found.upper
    assert "More runs would not help" in found.warnings[0]
    assert found.evaluations < 1000
    assert len(calls) == 1


def test_a_reference_that_was_asked_for_little_ends_no_rounds(key):
    """At a low gain an answer is tried at once, when the runs still leave a wide interval."""
    with ThreadPoolExecutor(1) as pool:
        model = jb.FieldModel(jb.Simulator(lambda x, _: np.sin(x), executor=pool), lambda u, _: u)
        problem = jb.Problem(model, jb.Normal(0, std=1), jb.GaussianNoise(std=0.5))
        found = jb.eig(problem, key=key, rtol=0.003, max_evaluations=300)
    assert found.evaluations > 250
    assert found.lower <= normal_scalar_eig(np.sin, 0.5) <= found.upper
    assert "would not help" not in found.warnings[0]
