"""Gains about forecasts, what is left unknown, and designs for either."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapely
from commands import ROOT, SAMPLES, jaxbed, refusal, written
from enumerated import normal_grid
from forecasts import LEFT, gain_by_sums, left, left_by_sums, readings, trial
from oracles import gaussian_eig, scattered_square
from problems import known
from scipy import stats
from scipy.special import entr, expit

import jaxbed as jb
from jaxbed import fem
from jaxbed.fem.functionals import BoundaryFlux
from jaxbed.fem.regions import at_place, in_region

lenient = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
RNG = np.random.default_rng(0)
A, G = RNG.normal(size=(3, 5)), RNG.normal(size=(2, 5))
COV = 0.5 * np.eye(5) + 0.5
STANDARD, NOISE = jb.Normal(0, std=1), jb.GaussianNoise(std=0.3)


def posterior_cov(matrix, std):
    return np.linalg.inv(np.linalg.inv(COV) + matrix.T @ matrix / std**2)


def closed_gain(matrix, std, resolution):
    noise = resolution**2 * np.eye(2)
    return gaussian_eig(G, COV, noise) - gaussian_eig(G, posterior_cov(matrix, std), noise)


def test_linear_problems_match_their_closed_forms(key, tmp_path):
    problem = jb.Problem(lambda x, _: A @ x, jb.Normal(np.ones(5), cov=COV), NOISE)
    target = jb.Forecast(lambda x: G @ x + 1e3, resolution=0.1, names=["a", "<b>"])
    assert jb.eig(problem, key=key, target=target).eig == pytest.approx(closed_gain(A, 0.3, 0.1))
    jb.save(jb.uncertainty(problem, None, key=key, target=target), tmp_path / "left.json")
    found = jb.load(tmp_path / "left.json")
    np.testing.assert_allclose(found.before**2, np.diag(G @ COV @ G.T))
    np.testing.assert_allclose(found.after**2, np.diag(G @ posterior_cov(A, 0.3) @ G.T))
    assert (found.names, found.converged) == (("a", "<b>"), True)
    assert "<b>" not in found._repr_html_()
    found = jb.uncertainty(problem, None, key=key, target=[3, 0])
    np.testing.assert_allclose(found.after**2, np.diag(posterior_cov(A, 0.3))[[3, 0]])


@pytest.mark.parametrize("std", [1.0, 0.01])
def test_so_do_they_behind_a_change_of_variables(std, key):
    """Relative noise too faint to matter keeps the closed form from being seen."""
    noise = jb.GaussianNoise(std=std, relative=1e-9)
    problem = jb.Problem(lambda x, _: A @ jnp.log(x), jb.LogNormal(np.zeros(5), cov=COV), noise)
    target = jb.Forecast(lambda x: G @ jnp.log(x), resolution=0.5)
    gain = jb.eig(problem, key=key, target=target, rtol=0.05)
    assert gain.lower <= closed_gain(A, std, 0.5) <= gain.upper
    assert gain.entropy == pytest.approx(
        stats.multivariate_normal(cov=A @ COV @ A.T + std**2 * np.eye(3)).entropy(), abs=0.4
    )
    found = jb.uncertainty(problem, None, key=key, target=target)
    after = np.sqrt(np.diag(G @ posterior_cov(A, std) @ G.T))
    assert np.all((found.lower <= after) & (after <= found.upper))


def test_a_square_leaves_its_root_uncertain(key):
    problem, after, *_ = left("y = x², two modes")
    found = jb.uncertainty(problem, None, key=key)
    assert 0.9 < found.lower[0] <= after[0] + 1e-6 <= found.upper[0] + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", LEFT)
def test_intervals_cover(name):
    covered, converged, wrong, _ = trial(name, range(5)).sum(axis=0)
    assert (covered >= 4, converged, wrong) == (True, 5, 0)


def test_forecasts_from_yes_or_no_answers(key):
    x, weights = normal_grid(7, 2)
    chances = stats.binom.pmf(np.arange(11), 10, expit(x - 7)[:, None])
    problem, _, design, *_ = known("working memory, ten trials")
    target = jb.Forecast(lambda span: jax.nn.sigmoid(span - 9), resolution=0.05)
    found = jb.eig(problem, design, key=key, target=target, rtol=0.02)
    assert found.lower <= gain_by_sums(chances, weights, expit(x - 9), 0.05) <= found.upper


def _two_models(x, time):
    return jnp.where(x[0] > 0, jnp.exp(-x[1] * time), 1 / (1 + x[1] * time))


@pytest.mark.slow
def test_choosing_between_two_models_converges_in_few_runs(key):
    prior = jb.Independent(jb.Samples([0, 1], [0.3, 0.7]), jb.LogNormal(0, std=0.3))
    problem = jb.Problem(_two_models, prior, jb.GaussianNoise(std=0.05))
    logs, weights = normal_grid(0, 0.3)

    def exact(time):
        chances = readings(
            np.append(1 / (1 + np.exp(logs) * time), np.exp(-np.exp(logs) * time)), 0.05
        )
        joint = np.array([[0.3], [0.7]]) * (weights @ chances.reshape(2, len(logs), -1))
        return entr(joint.sum(axis=0)).sum() + entr([0.3, 0.7]).sum() - entr(joint).sum()

    found = jb.eig(problem, 1.5, key=key, target=[0])
    assert found.lower <= exact(1.5) <= found.upper
    assert found.evaluations < 40_000
    best = jb.optimize(problem, jb.Box(0, 20), key=key, target=[0], rtol=0.05)
    assert exact(float(best.design)) > 0.98 * max(map(exact, np.arange(2, 6, 0.25)))


def test_a_prior_of_points_and_a_posterior(key):
    points, weights = np.array([0.0, 0.5, 2.0]), np.array([0.5, 0.3, 0.2])
    problem = jb.Problem(lambda x, _: x, jb.Samples(points, weights), NOISE)
    found, chances = jb.uncertainty(problem, None, key=key), readings(points, 0.3)
    assert found.lower <= left_by_sums(chances, weights, points) <= found.upper
    gain = jb.eig(problem, key=key, target=jb.Forecast(jnp.cos, resolution=0.2), rtol=0.05)
    assert gain.lower <= gain_by_sums(chances, weights, np.cos(points), 0.2) <= gain.upper
    updated = jb.condition(jb.Problem(lambda x, _: x, STANDARD, NOISE), None, [1.0], key=key)
    found = jb.uncertainty(updated, None, key=key)
    assert found.before == pytest.approx((1 + 1 / 0.09) ** -0.5, rel=0.02)
    assert found.lower <= (1 + 2 / 0.09) ** -0.5 <= found.upper


@lenient
@pytest.mark.slow
def test_simulated_truths_have_the_error_that_was_foretold(key):
    prior = jb.LogNormal([0.0, -0.5], std=0.4)
    problem = jb.Problem(lambda x, t: x[0] * jnp.exp(-x[1] * t), prior, jb.GaussianNoise(std=0.1))
    times, rng, errors = np.array([0.5, 3.0]), np.random.default_rng(0), []
    for seed, x in enumerate(np.exp(rng.normal([0, -0.5], 0.4, (200, 2)))):
        y = x[0] * np.exp(-x[1] * times) + rng.normal(0, 0.1, 2)
        updated = jb.condition(problem, times, y, key=jax.random.key(seed), particles=1024)
        errors.append(np.square(updated.prior.mean - x))
    after = jb.uncertainty(problem, times, key=key, rtol=0.02).after
    assert np.all(np.abs(np.mean(errors, 0) - after**2) < 2.5 * stats.sem(errors))


def test_the_variance_is_another_goal_than_the_gain(key):
    """One reading is shared between a wide and a narrow parameter."""
    problem = jb.Problem(
        lambda x, shares: jnp.sqrt(shares) * x, jb.Normal([0, 0], std=[10, 1]), NOISE
    )
    shares = np.linspace(0, 1, 10001)
    ratios = 1 / (1 + shares * 100 / 0.09) + 1 / (1 + (1 - shares) / 0.09)
    best = jb.optimize(problem, jb.Shares(2), key=key, goal="variance")
    assert best.design[0] == pytest.approx(shares[ratios.argmin()], abs=2e-3)
    left = np.sum((best.uncertainty.after / best.uncertainty.before) ** 2)
    assert left == pytest.approx(ratios.min(), rel=1e-3)
    with pytest.raises(ValueError, match="goal is one of"):
        jb.optimize(problem, jb.Shares(2), key=key, goal="D")


@pytest.mark.slow
def test_a_nonlinear_design_for_the_variance(key):
    """At d = 0 the square teaches most, and nothing of the sign."""
    problem = jb.Problem(lambda x, d: (1 - d) * 3 * x**2 + d * x, STANDARD, NOISE)
    assert jb.optimize(problem, jb.Box(0, 1), key=key, goal="variance").design > 0.9


def _rod():
    mesh = fem.rectangle(8)
    field = jb.models.RandomField(mesh, length=0.4, std=0.3, terms=6)
    return jb.models.elliptic(field, fem.Dirichlet(), jb.GaussianNoise(std=2e-3), source=1.0), mesh


@pytest.mark.slow
def test_sensors_for_a_forecast_share_its_solves(key):
    problem, mesh = _rod()
    probe, place = fem.Probe(mesh), np.array([[0.25, 0.75]])
    target = jb.Forecast(lambda u: probe(u, place), resolution=2e-3, solved=True)
    options = {"key": key, "target": target}
    best = jb.optimize(problem, jb.Sensors(1), **options, rtol=0.1, starts=2, steps=30)
    assert np.abs(best.design - place).max() < 0.15
    gains = jb.gain_map(problem, [], [place[0], [0.75, 0.25]], **options)
    assert gains[0] > 2 * gains[1]
    curve = jb.gain_curve(problem, [[0.75, 0.25], place[0]], **options, rtol=0.3, atol=0.05)
    np.testing.assert_array_equal(curve[0][0], place)


def test_a_simulator_with_a_forecast_in_plain_python(key):
    with ThreadPoolExecutor(1) as pool:
        problem = jb.Problem(jb.Simulator(lambda x, _: x, executor=pool), STANDARD, NOISE)
        target = jb.Forecast(lambda x: 2 * float(x[0]), resolution=0.1)
        found = jb.uncertainty(problem, None, key=key, target=target, max_evaluations=2000)
    assert found.after == pytest.approx(2 * (1 + 1 / 0.09) ** -0.5)


def test_bad_forecasts_get_clear_errors(key):
    problem, mesh = _rod()
    probe, design = fem.Probe(mesh), np.array([[0.5, 0.5]])
    for function, options, message in [
        (lambda u: probe(u, [[0.0, 0.5]]), {"solved": True}, "'forecast' is constant"),
        (lambda u: probe(u, [[2.0, 0.5]]), {"solved": True}, "outside the domain"),
        (lambda x: jnp.log(x[:2]), {"names": ["a", "b"]}, "forecast '[ab]' is not finite"),
        (lambda x: x[:2], {"names": ["a"]}, "2 entries, and 1 in names"),
        (lambda x: float(x[0]), {}, "jax.numpy"),
        (lambda x: x[9], {}, "out of bounds"),
    ]:
        target = jb.Forecast(function, resolution=1, **options)
        with pytest.raises(ValueError, match=message):
            jb.uncertainty(problem, design, key=key, target=target)
        if options:
            with pytest.raises(ValueError, match=message):
                jb.optimize(problem, jb.Sensors(1), key=key, target=target)
    solved = jb.Forecast(jnp.sum, resolution=1, solved=True)
    with pytest.raises(ValueError, match="needs a FieldModel"):
        jb.eig(jb.Problem(lambda x, _: x, STANDARD, NOISE), key=key, target=solved)
    with pytest.raises(ValueError, match="resolution must be positive"):
        jb.Forecast(jnp.sum, resolution=0)


@pytest.mark.slow
def test_the_head_at_the_town(key):
    problem, _, layout, *_ = known("aquifer, 1 cm")
    probe = fem.Probe(problem.forward.domain)
    town = jb.Forecast(lambda u: probe(u, [[504500.0, 4002000]]), resolution=0.01, solved=True)
    found = jb.uncertainty(problem, layout, key=key, target=town, rtol=0.08)
    assert found.before == pytest.approx(0.238, rel=0.03)
    assert found.after == pytest.approx(0.015, abs=0.001)
    gain = jb.eig(problem, layout, key=key, target=town, rtol=0.04)
    assert gain.lower < 2.57 < gain.upper


def test_the_gaussian_figures_are_those_of_pyemu(key):
    rng = np.random.default_rng(1)
    values = np.tanh(rng.normal(size=(50, 6)) @ rng.normal(size=(6, 9)) / 2)
    _agrees_with_pyemu(pd.DataFrame(values, columns=list("abcdefghq")), "q", list("abcdefgh"), key)


def test_so_are_they_on_the_freyberg_ensemble(published, key):
    frame = pd.read_csv(published / "freyberg6.0.obs.csv", index_col=0).reset_index(drop=True)
    heads = [name for name in frame if name.startswith("trgw")]
    _agrees_with_pyemu(
        frame, next(name for name in frame if name.startswith("headwater")), heads, key
    )


def _agrees_with_pyemu(frame, forecast, candidates, key):
    import pyemu

    with pytest.warns(jb.AccuracyWarning):
        picks = jb.select(
            frame,
            jb.GaussianNoise(std=0.1),
            3,
            key=key,
            columns=candidates,
            target=forecast,
            goal="variance",
        )
    names = [*picks.selected, forecast]
    control = pyemu.Pst.from_par_obs_names(["p"], names)
    control.observation_data.loc[names, "weight"] = [10.0] * 3 + [0.0]
    ensemble = pyemu.ObservationEnsemble(control, frame[names])
    worth = pyemu.EnDS(control, ensemble, predictions=[forecast], verbose=False)
    stds = worth.get_posterior_prediction_moments({"picks": names[:3]}, include_first_moment=False)[
        1
    ]
    found = picks.uncertainty
    assert found.method == "gaussian"
    np.testing.assert_allclose(
        [*found.before, *found.after], stds.loc[["prior", "picks"], forecast], 1e-6
    )
    assert sum(picks.gains) == pytest.approx(1 - (found.after[0] / found.before[0]) ** 2)


def test_a_large_table_gets_the_nonlinear_answer(tmp_path):
    """The first column tells all of the forecast, and has no correlation with it."""
    x, other = np.random.default_rng(0).normal(size=(2, 2000))
    table = np.column_stack([x, x**2 + 2 * other, other, x**2])
    np.savetxt(path := tmp_path / "runs.csv", table, delimiter=",", header="a,b,c,q", comments="")
    flags = ("-k", 1, "--noise-std", 0.3, "--target", "q", "--goal", "variance", "--out", tmp_path)
    done = jaxbed("select", path, *flags)
    assert done.out.split("\n")[1].startswith("q: ±1.4 now, ")
    picks, (x, weights) = jb.load(tmp_path), normal_grid(0, 1)
    assert (picks.selected, picks.uncertainty.method) == (("a",), "mixture")
    assert (
        picks.uncertainty.lower
        <= left_by_sums(readings(x, 0.3), weights, x**2)
        <= picks.uncertainty.upper
    )
    assert "q: ±1.4 now" in (tmp_path / "report.html").read_text("utf-8")


def test_fluxes_balance_the_sources_and_means_are_exact():
    mesh = fem.Mesh(*scattered_square(9))
    conditions = {
        "left": fem.Dirichlet(1.0),
        "top": fem.Dirichlet(1.0),
        "right": fem.Robin(2.0, 3.0),
        "bottom": fem.Neumann(0.7),
    }
    equation, a = fem.Diffusion(mesh, conditions), 1 + mesh.centroids[:, 0]
    u = equation.solve(a, 5.0).values
    fluxes = [BoundaryFlux(mesh, conditions, name, equation.load(5.0))(a, u) for name in conditions]
    assert (sum(fluxes), fluxes[-1]) == (pytest.approx(-5), pytest.approx(0.7))
    ends = {"left": fem.Dirichlet(2.0), "right": fem.Dirichlet(0.0)}
    u, ones = fem.Diffusion(mesh, ends).solve(3.0).values, np.ones(len(mesh.cells))
    assert BoundaryFlux(mesh, ends, "left", 0 * u)(3 * ones, u) == pytest.approx(6)
    assert in_region(mesh, shapely.box(0.13, 0.2, 0.51, 7), "").by_node(mesh) @ u == pytest.approx(
        2 - 0.64
    )
    assert at_place(mesh, (0.3, 1), "").by_node(mesh) @ u == pytest.approx(1.4)


@pytest.mark.slow
def test_forecasts_in_a_problem_file(tmp_path):
    shutil.copy(ROOT / "examples" / "aquifer.msh", tmp_path)
    text = (SAMPLES / "forecasts-v1" / "aquifer.toml").read_text()
    for old, new, message in [
        (
            "[504500.0, 4002000.0]",
            "[0.0, 0.0]",
            "'<b>head</b>': The point, at [0., 0.], lies outside",
        ),
        ('boundary = "river"', 'boundary = "hills"', "'baseflow' is constant"),
        ('boundary = "river"', 'boundary = "sea"', "Choose from 'river'"),
        ('target = ["<b>head</b>"]', 'target = ["baseflow"]', "needs a `resolution`"),
        ('target = ["<b>head</b>"]', 'target = ["base flow"]', "Did you mean 'baseflow'"),
    ]:
        assert message in refusal("place", written(tmp_path / "p.toml", text.replace(old, new)))
    done = jaxbed("eig", written(tmp_path / "p.toml", text), "--out", tmp_path)
    assert re.match(r"\s*<b>head</b>: ±0.4\d? m now, ±0.[01]\d* m after", done.out), done
    assert "&lt;b&gt;head&lt;/b&gt;: ±0.4" in (tmp_path / "report.html").read_text("utf-8")
