"""Readings in hand, against Bayes's rule in closed form, and the check of the mesh."""

import numpy as np
import pytest
from commands import SAMPLES, answer, jaxbed, refusal, written
from in_time import PUMPING, STORAGE, TRANSMISSIVITY, circle
from scipy import stats

import jaxbed as jb
from jaxbed._cli.fitted import Fitted
from jaxbed._cli.mesh_check import checked
from jaxbed._io.problem_file import Study

# The head is river + recharge * RISE(x), and so linear in both.
STRIP = """
[model]
kind = "elliptic"
transmissivity = 100.0
source = { mean = 1e-3, std = 3e-4 }
boundaries.river = { kind = "dirichlet", value = { mean = 20.0, std = 0.5 } }
boundaries.outline = { kind = "neumann", flux = 0.0 }
[model.mesh]
outline = [[0.0, 0.0], [1000.0, 0.0], [1000.0, 100.0], [0.0, 100.0]]
stretches.river = [[0.0, 0.0], [0.0, 100.0]]
size = 25.0
[noise]
std = 0.1
[readings]
file = "heads.csv"
[sensors]
fixed = [[900.0, 50.0]]
[[forecasts]]
name = "into the river"
kind = "flux"
boundary = "river"
"""
HEADS = "Name;X;Y;Head;std\n<b>A;200;40;22,3;\nB;500;60;24,4;0,3\ndry;700;50;;\n"


def slopes(x):
    """In stds of the river and of the recharge."""
    return np.column_stack([0.5 + 0 * x, 3e-4 * (1000 * x - x**2 / 2) / 100])


@pytest.fixture
def strip(tmp_path):
    written(tmp_path / "heads.csv", HEADS)
    return written(tmp_path / "p.toml", STRIP)


@pytest.mark.slow
def test_all_results_are_those_after_the_readings(strip, tmp_path):
    found = answer("eig", strip, "--out", tmp_path)
    read, stds = slopes(np.array([200.0, 500])), np.array([0.1, 0.3])
    cov = np.linalg.inv(np.eye(2) + read.T @ (read / stds[:, None] ** 2))
    mean = cov @ read.T @ ((np.array([22.3, 24.4]) - read @ [40, 1 / 0.3]) / stds**2)
    (new,) = slopes(np.array([900.0]))
    assert found["eig"] == pytest.approx(0.5 * np.log1p(new @ cov @ new / 0.01), rel=0.015)
    # All recharge on the 100,000 m² ends in the river.
    centres = [20 + 0.5 * mean[0], (recharge := 1e-3 + 3e-4 * mean[1]), -1e5 * recharge]
    spreads = np.sqrt(cov.diagonal()[[0, 1, 1]]) * [0.5, 3e-4, 30]
    assert [own["name"] for own in found["estimates"]] == [
        "value of river",
        "recharge",
        "into the river",
    ]
    for own, centre, spread in zip(found["estimates"], centres, spreads, strict=True):
        true = stats.norm(centre, spread).interval(0.9)
        np.testing.assert_allclose(own["interval_90"], true, atol=0.2 * spread)
    assert found["forecasts"]["before"] == pytest.approx([spreads[2]], rel=0.03)
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "Each reading against" in report and "1 row of" in report and "<b>A" not in report
    assert "the solution" not in report and "coefficient" not in report


@pytest.mark.slow
def test_readings_that_the_model_cannot_explain_count_for_less(strip, tmp_path):
    places, errors = np.linspace(50, 950, 60), np.random.default_rng(0).normal(0, 0.8, 60)
    heads = slopes(places) @ [40, 1 / 0.3] + errors
    rows = (f"{x},50,{head}\n" for x, head in zip(places, heads, strict=True))
    written(tmp_path / "heads.csv", "x,y,value\n" + "".join(rows))
    fitted = Fitted.of(Study.read(strip))
    assert fitted.fit.widening == pytest.approx(errors.std() / 0.1, rel=0.05)
    assert "cannot explain the readings" in fitted.warnings[0]
    assert np.all((fitted.after[3, :2] < [20, 1e-3]) & (fitted.after[4, :2] > [20, 1e-3]))


@pytest.mark.slow
def test_a_transmissivity_that_was_measured(strip, tmp_path):
    written(tmp_path / "heads.csv", "x,y,quantity,value,std\n300,50,Transmissivity,200,60\n")
    text = STRIP.replace("= 100.0\nsource", "= { median = 100.0, std = 0.4 }\nsource")
    posterior = Study.read(written(strip, text)).problem.prior
    logs = np.log(np.asarray(posterior.points)[:, 0] / 100)
    mean = posterior.weights @ logs
    assert (float(mean), float(posterior.weights @ (logs - mean) ** 2) ** 0.5) == pytest.approx(
        (np.log(2) * 0.64, 0.24), rel=0.03
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,x,y,value\nA,2000,40,22\n", "the reading 'A' lies outside the mesh"),
        ("x,y,value\n200,40,high\n", "the value of row 1, 'high', is not a number"),
        ("x,y,level\n200,40,22\n", "needs a column headed value or head or transmissivity"),
        ("x,y,value\n200,,22\n", "row 1 has no y"),
        ("x,y,value,std\n200,40,22,0\n", "a positive std"),
        ("x,y,value,quantity\n200,40,22,drawdown\n", "no drawdown to read. It has 'head'"),
        ("x,y,transmissivity\n200,40,22\n", "has no std"),
        ("x,y,value\n" + "200,40,22\n" * 2001, "from 1 to 2,000 readings"),
    ],
    ids=range(8),
)
def test_tables_that_are_refused(table, message, strip, tmp_path):
    written(tmp_path / "heads.csv", table)
    assert message in refusal("eig", strip)


LOGGED = """
[model]
kind = "pumping_test"
transmissivity = {{ median = 300.0, std = 0.5 }}
storage = {{ median = 3e-4, std = 0.7 }}
times = [0.001, 0.01, 0.1, 0.5]
boundaries.outline = {{ kind = "dirichlet", value = 0.0 }}
wells = [{{ at = [0.0, 0.0], rate = -{PUMPING} }}]
mesh = {{ outline = {outline}, size = 3000.0, well_size = 8.0, growth = 0.3 }}
[noise]
std = 0.05
[sensors]
count = 1
min_spacing = 5.0
forbidden = [[[-10.0, -10.0], [10.0, 10.0]]]
"""
LOGGER = """
[[readings]]
file = '{}'
at = [{}, 0.0]
columns = ["time", "value"]
scale = {{ time = 0.000694444444444 }}
"""


def logged(folder, tables, more=""):
    text = LOGGED.format(PUMPING=PUMPING, outline=circle(7000, 12).tolist())
    loggers = "".join(LOGGER.format(path, float(place)) for place, path in tables.items())
    return written(folder / "p.toml", text.replace("[sensors]", more + "[sensors]") + loggers)


def test_the_tables_of_loggers_share_the_noise_of_the_file(tmp_path):
    tables = {90: written(tmp_path / "a", "14.4 0.3\n"), 30: tmp_path / "b"}
    written(tables[30], "minutes metres\n144 0.9\n14.4 0.6\n")
    readings = Study.read(logged(tmp_path, tables, "correlation_time = 0.09\n")).readings
    assert readings.y.tolist() == [0.6, 0.9, 0.3]
    true = np.eye(3) + np.exp(-1) * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    np.testing.assert_allclose(readings.likelihood(2.0).cov, 0.01 * true, atol=1e-9)


@pytest.mark.long
def test_oude_korendijk_from_its_two_tables(published, tmp_path):
    tables = {r: published / f"oudekorendijk_h{r}.dat" for r in (30, 90)}
    fitted = Fitted.of(Study.read(logged(tmp_path, tables)))
    true = np.array([TRANSMISSIVITY, STORAGE])
    assert np.all((fitted.after[1] < true) & (true < fitted.after[2]))
    assert np.all(np.ptp(fitted.after[1:3], axis=0) < [0.15, 0.5] * true)


def test_schedules_and_levels_come_from_tables(tmp_path):
    written(tmp_path / "rates.csv", "day,PW,other\n0,-500,-1\n0.2,0,-2\n")
    written(tmp_path / "wells.csv", "name,x,y\nPW,0,0\n")
    written(tmp_path / "stage.csv", "x,y,level\n-7000,0,1\n7000,0,3\n")
    text = logged(tmp_path, {}).read_text().replace("value = 0.0", 'value = "stage.csv"')
    wells = '{ file = "wells.csv", schedule = "rates.csv" }'
    text = text.replace(f"{{ at = [0.0, 0.0], rate = -{PUMPING} }}", wells)
    study = Study.read(written(tmp_path / "p.toml", text))
    assert study.spec.model.wells[0].schedule == [[0, -500], [0.2, 0]]
    assert study.conditions["outline"].value(np.array([[3500.0, 0], [7000, 0]])).tolist() == [
        2.5,
        3,
    ]


@pytest.mark.slow
def test_all_that_flows_in_flows_out_whatever_is_uncertain(strip):
    more = """
anisotropy = { ratio = { low = 1.0, high = 4.0 }, angle = 25.0 }
zones.field = { region = [[0.0, 0.0], [310.0, 100.0]], source = { low = 0.0, high = 1e-3 } }
boundaries.bed = { kind = "leakage", transfer = { median = 1e-4, std = 1.0 }, value = 30.0 }
[model.boundaries.outline]
kind = "robin"
transfer = { median = 0.01, std = 1.0 }
value = { low = 20.0, high = 25.0 }
"""
    text = STRIP.replace('boundaries.outline = { kind = "neumann", flux = 0.0 }', more)
    for name in ("bed", "outline"):
        text += f'[[forecasts]]\nname = "{name}"\nkind = "flux"\nboundary = "{name}"\n'
    study = Study.read(written(strip, text))
    x = study.before.prior.from_latent(np.random.default_rng(0).normal(size=7))
    known = {name: float(x[place]) for name, place in study.solve.numbers}
    recharge = 69_000 * known["source"] + 31_000 * known["source in field"]
    assert float(study.forecasts._at(x, study.solve(x)).sum()) == pytest.approx(-recharge)


def test_a_plume_takes_the_heads_of_its_flow(tmp_path):
    """They fall by 1 over its 120 m, in ground that is uniform."""
    written(tmp_path / "a.csv", "x,y,quantity,value,std\n30,20,head,1,0.1\n90,9,coefficient,9,1\n")
    text = (SAMPLES / "in-time-v1" / "plume.toml").read_text() + '[readings]\nfile = "a.csv"\n'
    study = Study.read(written(tmp_path / "p.toml", text))
    ends = [part.value for part in study.spec.model.flow.boundaries.values()]
    found = study.readings.forward(np.zeros(study.before.prior.dim))
    np.testing.assert_allclose(found, [max(ends) - 0.25, np.log(10)])


def test_the_sample_of_a_site_opens_whole():
    study = Study.read(SAMPLES / "site-v1" / "catchment.toml")
    assert (study.mesh.crs, study.before.prior.dim) == ("EPSG:26917", 23)
    assert study.mesh.areas.sum() == pytest.approx(16_260_198, rel=0.001)
    assert sorted(study.readings.y)[::7] == [713.9, 895.3]


def test_a_scale_turns_the_std_with_the_value(strip, tmp_path):
    written(tmp_path / "heads.csv", "x,y,value,std\n200,40,2230,5\n")
    text = STRIP.replace("[sensors]", "scale.value = 0.01\n[sensors]")
    rows = Study.read(written(strip, text)).rows
    assert (*rows.values, *rows.stds) == pytest.approx((22.3, 0.05))


def test_a_hundred_thousand_times_are_refused_by_their_key(tmp_path):
    times = str((np.arange(1, 100_001) / 1e5).tolist())
    text = logged(tmp_path, {}).read_text().replace("[0.001, 0.01, 0.1, 0.5]", times)
    assert "times" in refusal("place", written(tmp_path / "p.toml", text)).partition("p.toml")[2]


BESIDE_A_WELL = """
[model]
kind = "elliptic"
transmissivity = { median = 100.0, std = 0.05, length = 300.0, terms = 3 }
boundaries.river = { kind = "dirichlet", value = 20.0 }
wells = [{ at = [500.0, 300.0], rate = -900.0 }]
[model.mesh]
outline = [[0.0, 0.0], [900.0, 0.0], [900.0, 600.0], [0.0, 600.0]]
stretches.river = [[0.0, 0.0], [0.0, 600.0]]
size = 150.0
well_size = 150.0
[noise]
std = 0.05
[sensors]
count = 2
"""


@pytest.mark.slow
def test_the_check_of_the_mesh_foretells_the_finer_answer(tmp_path, key):
    study = Study.read(written(tmp_path / "p.toml", BESIDE_A_WELL))
    design = np.array([[500.0, 300], [899, 599]])
    check, warnings = checked(study, design, jb.eig(study.problem, design, key=key), None)
    finer = jb.eig(study.refined().problem, design, key=key, rtol=0.003).eig
    assert abs(check.by_both[0] - finer) < 0.2 * abs(check.values[0] - finer)
    assert "With cells of half the size" in warnings[0]
    assert "puts 'S2' at an edge" in warnings[-1]


@pytest.mark.slow
def test_a_sound_mesh_gets_no_warning(strip):
    text = STRIP.replace('[readings]\nfile = "heads.csv"\n', "").replace(
        "fixed", "count = 1\nfixed"
    )
    done = jaxbed("place", written(strip, text))
    assert (done.code, "check of the mesh" in done.out, "Warning" in done.err) == (0, True, False)
