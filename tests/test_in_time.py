"""Pumping tests and plumes, against formulas and real readings, and from problem files."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import ROOT, SAMPLES, answer, jaxbed, refusal, written
from in_time import PUMPING, STORAGE, TRANSMISSIVITY, circle, puff, theis
from scipy.special import exp1

import jaxbed as jb
from jaxbed import fem
from jaxbed._io.problem_file import Study

PUMPING_FILE, PLUME_FILE = (
    SAMPLES / "in-time-v1" / f"{name}.toml" for name in ("pumping", "plume")
)
PIEZOMETERS = np.array([[30.0, 0.0], [0.0, 90.0]])
MEDIANS, STDS = np.log([300, 3e-4]), np.array([0.5, 0.7])


def korendijk(times, noise, schedule=-PUMPING, growth=0.45):
    return jb.models.pumping_test(
        fem.triangulate(circle(7000, 12), 6000, wells=[[0, 0]], well_size=12, growth=growth),
        fem.Dirichlet(),
        times,
        noise,
        transmissivity=jb.LogNormal(MEDIANS[0], std=STDS[0]),
        storage=jb.LogNormal(MEDIANS[1], std=STDS[1]),
        wells=[[0, 0]],
        schedules=[schedule],
    )


def test_recovery_is_a_difference_of_two_theis_curves():
    times, radii = np.array([0.05, 0.1, 0.11, 0.3]), [30, 90]
    problem = korendijk(
        times, jb.GaussianNoise(std=1), schedule=[[0, -PUMPING], [0.1, 0]], growth=0.25
    )
    expected = theis(radii, times) - theis(radii, np.maximum(times - 0.1, 1e-12))
    found = problem.forward(jnp.array([TRANSMISSIVITY, STORAGE]), PIEZOMETERS)
    np.testing.assert_allclose(found, expected.ravel(), rtol=0.02)


@pytest.mark.slow
def test_the_gain_is_that_through_theis(key):
    times, noise = np.array([1, 10, 100, 1000]) / 1440, jb.GaussianNoise(std=0.01)
    ours, logs = korendijk(times, noise), np.linspace(-20, 4, 8001)

    def formula(x, sensors):
        u = jnp.sum(sensors**2, axis=1)[:, None] * x[1] / (4 * x[0] * times)
        well = jnp.interp(jnp.log(u), logs, exp1(np.exp(logs)))
        return (PUMPING / (4 * np.pi * x[0]) * well).ravel()

    exact = jb.eig(jb.Problem(formula, ours.prior, noise), PIEZOMETERS, key=key, rtol=0.002)
    assert jb.eig(ours, PIEZOMETERS, key=key).eig == pytest.approx(exact.eig, rel=0.02)


@pytest.mark.slow
def test_the_gain_is_that_through_the_puff(key):
    times, noise, velocity = np.array([60.0, 100.0]), jb.GaussianNoise(std=0.05), [0.5, 0.0]
    sensors = np.array([[70.0, 42.0], [85.0, 58.0]])
    release = {"place": jb.Uniform([35, 45], [45, 55]), "mass": 500.0, "radius": 6.0}
    mesh = fem.rectangle((40, 24), low=(10, 14), high=(130, 86))
    ours = jb.models.plume(
        mesh, {}, times, noise, velocity=velocity, dispersivity=2.0, release=release
    )
    # The release lasts a 16th of the last time, at a rate that goes as sin².
    phases = (np.arange(8) + 0.5) / 8
    shares, ages = np.sin(np.pi * phases) ** 2 / 4, times[:, None] - phases * times[-1] / 16

    def formula(x, sensors):
        at = jax.vmap(jax.vmap(lambda age: puff(sensors, age, x, 6.0, velocity, 1.0, jnp)))(ages)
        return 500 * jnp.einsum("tks,k->st", at, shares).ravel()

    exact = jb.eig(jb.Problem(formula, ours.prior, noise), sensors, key=key, rtol=0.002)
    assert jb.eig(ours, sensors, key=key).eig == pytest.approx(exact.eig, rel=0.02)


@pytest.mark.slow
def test_the_readings_of_oude_korendijk(published, key):
    near, far = (np.loadtxt(published / f"oudekorendijk_h{r}.dat") for r in (30, 90))
    minutes = np.union1d(near[:, 0], far[:, 0])
    whole = korendijk(minutes / 1440, jb.GaussianNoise(std=0.05))
    read = np.append(
        *(k * len(minutes) + minutes.searchsorted(own[:, 0]) for k, own in enumerate((near, far)))
    )
    problem = jb.Problem(lambda x, at: whole.forward(x, at)[read], whole.prior, whole.noise)
    drawdowns = np.abs(np.append(near[:, 1], far[:, 1]))
    posterior = jb.condition(problem, PIEZOMETERS, drawdowns, key=key, particles=256).prior
    assert np.all(
        np.abs(posterior.mean - np.array([TRANSMISSIVITY, STORAGE])) < 1.96 * posterior.std
    )
    assert np.all(posterior.std / posterior.mean < np.array([0.04, 0.15]))


@pytest.mark.slow
def test_chosen_times_read_what_fixed_ones_do():
    times, study = np.array([0.0031, 0.05, 0.1007, 0.13]), Study.read(PUMPING_FILE)
    x, sensors = jnp.array([300.0, 2e-4]), np.array([[200.0, 150.0], [30.0, 40.0]])
    options = {"transmissivity": 300.0, "storage": jb.Uniform(1e-4, 4e-4), "wells": [[100, 100]]}
    fixed = jb.models.pumping_test(
        study.mesh,
        study.conditions,
        times,
        jb.GaussianNoise(std=1),
        schedules=[[[0, -500], [0.1, 0]]],
        **options,
    ).forward(x[1:], sensors)
    design = {"sensors": sensors, "times": times}
    np.testing.assert_allclose(study.problem.forward(x, design), fixed, atol=0.02 * fixed.max())
    in_time = 0.01 * np.exp(-np.abs(times[:, None] - times) / 0.01)
    np.testing.assert_allclose(
        study.problem.noise.at(design).cov, np.kron(np.eye(2), in_time), rtol=2e-4
    )


@pytest.mark.slow
def test_clean_water_flushes_a_plume_at_the_speed_of_the_flow():
    """Heads fall by 1 in 120, so the front moves 10 / 120 / 0.3 a day; and the rest decays."""
    study = Study.read(PLUME_FILE)
    x = jnp.zeros(6).at[2].set(5.0)
    behind, ahead = study.problem.forward(x, [[0.0, 30.0], [115.0, 30.0]]).reshape(2, 2)
    np.testing.assert_allclose(ahead, np.exp(-1e-3 * np.array([50, 100])), rtol=0.01)
    values, mesh = np.asarray(study.solve(x)), study.mesh
    left = 60 * (120 - 10 / 120 / 0.3 * np.array([50, 100])) * np.exp(-1e-3 * np.array([50, 100]))
    np.testing.assert_allclose(values[:, mesh.cells].mean(axis=2) @ mesh.areas, left, rtol=0.002)
    assert behind[1] < 0.1


@pytest.mark.slow
def test_from_a_file_to_a_report(tmp_path):
    scored, placed = answer("eig", PUMPING_FILE), answer("place", PUMPING_FILE, "--out", tmp_path)
    assert placed["converged"] and placed["lower"] > scored["upper"]
    assert np.diff(np.loadtxt(tmp_path / "times.csv", skiprows=1)) >= 0.001 - 1e-9
    report = (tmp_path / "report.html").read_text("utf-8")
    for part in ("When to read", "The field over time", "What each sensor will", "evenly spread"):
        assert part in report
    assert "<b>PW" not in report
    assert answer("eig", PLUME_FILE)["converged"]


@pytest.mark.parametrize(
    ("path", "old", "new", "message"),
    [
        (PUMPING_FILE, "storage = {", "storage = -1e-4 # {", "storage"),
        (PUMPING_FILE, "[0.1, 0.0]]", "[-0.1, 0.0]]", "starts are in order"),
        (
            PUMPING_FILE,
            "[300.0, 0.0], [300.0, 200.0], [0",
            "[300.0, 200.0], [300.0, 0.0], [0",
            "crosses",
        ),
        (
            PUMPING_FILE,
            "std = 0.1\n",
            "std = 0.1\nlow = 0.0\ncorrelation_length = 9.0\n",
            "not between",
        ),
        (PLUME_FILE, "[50.0, 100.0]", "[100.0, 50.0]", "out of order"),
    ],
)
def test_files_that_are_refused(path, old, new, message, tmp_path):
    assert old in (text := path.read_text())
    command = "place" if path is PUMPING_FILE else "eig"
    assert message in refusal(command, written(tmp_path / "p.toml", text.replace(old, new, 1)))


@pytest.mark.slow
def test_a_search_that_would_hold_too_much_is_refused(tmp_path):
    text = PUMPING_FILE.read_text().replace("nodes = 128", "nodes = 65536")
    text = text.replace("well_size = 45.0", "well_size = 2.0")
    assert "GiB, and the limit is 4" in refusal("place", written(tmp_path / "p.toml", text))


def test_init_offers_the_examples(tmp_path):
    for name in ("aquifer", "pumping_test", "plume", "catchment"):
        assert jaxbed("init", tmp_path / name, "--example", name).code == 0
        assert (tmp_path / f"{name}.toml").read_text() == (
            ROOT / f"examples/{name}.toml"
        ).read_text()
    assert len(Study.read(tmp_path / "aquifer.toml").mesh.points) > 100
    assert Study.read(tmp_path / "catchment.toml").mesh.areas.sum() == pytest.approx(16.26e6, 0.01)
    written(tmp_path / "aquifer.msh", "my own")
    assert "left as it is" in refusal("init", tmp_path / "other", "--example", "aquifer")
    assert (tmp_path / "aquifer.msh").read_text() == "my own"
    assert "Choose from" in refusal("init", tmp_path / "other", "--example", "heat")
