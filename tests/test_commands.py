import csv
import json
import os
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
from commands import (
    ROOT,
    SMALL_DARCY,
    answer,
    jaxbed,
    output_of,
    refusal,
    spawn,
    wait_until,
    written,
)
from oracles import gaussian_eig

import jaxbed as jb

FIXED = "[sensors]\nfixed = [[0.25, 0.5], [0.75, 0.5]]\n"
AQUIFER = (ROOT / "examples" / "aquifer.toml").read_text()


def test_eig_of_the_papers_sensors(tmp_path):
    text = '[model]\nkind = "darcy"\n[noise]\nstd = 1e-3\n[sensors]\ncount = 2\n'
    text += "fixed = [[0.25, 0.25], [0.25, 0.5], [0.75, 0.5]]"
    result = answer("eig", written(tmp_path / "p.toml", text), "--out", tmp_path / "out")
    assert (result["format"], len(result["sensors"]), result["converged"]) == (1, 3, True)
    assert result["eig"] == pytest.approx(1.362, rel=0.01)
    assert jb.load(tmp_path / "out").upper == result["upper"]


def test_place_writes_its_files_and_keeps_names_as_text(tmp_path):
    sensors = """[sensors]
    count = 1
    fixed = [{name = "<b>W1</b>", at = [0.2, 0.2]}, {name = "=1+1", at = [0.8, 0.3]},
             {name = "$\\\\x$ [red]\\u001b[2J", at = [0.3, 0.8]}]"""
    done = jaxbed(
        "place", written(tmp_path / "p.toml", SMALL_DARCY + sensors), "--out", tmp_path, "--curve"
    )
    assert done.code == 0, done.err
    assert "[red]\\x1b[2J" in done.out
    rows = list(csv.DictReader((tmp_path / "sensors.csv").read_text().splitlines()))
    assert [row["name"] for row in rows[:2]] == ["<b>W1</b>", "'=1+1"]
    optimum, report = jb.load(tmp_path), (tmp_path / "report.html").read_text()
    np.testing.assert_array_equal([[float(row[k]) for k in "xy"] for row in rows], optimum.design)
    assert "&lt;b&gt;W1" in report
    assert "<b>" not in report
    assert report.count('src="data:image/png') == report.count("src=") == 4
    assert "evenly spread" in report
    assert (tmp_path / "design.png").read_bytes().startswith(b"\x89PNG")
    curve = json.loads((tmp_path / "result.json").read_text())["curve"]
    assert curve[0]["upper"] < curve[1]["lower"]


def test_a_file_saved_on_windows_reads_the_same(tmp_path):
    text = SMALL_DARCY + FIXED
    clean = answer("eig", written(tmp_path / "a.toml", text))
    for encoding in ("utf-8-sig", "utf-16"):
        assert (
            answer("eig", written(tmp_path / "b.toml", text.replace("\n", "\r\n").encode(encoding)))
            == clean
        )


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        (
            "place",
            SMALL_DARCY + "[sensors]\ncount = 2\nmin_spaceing = 1",
            "Did you mean 'min_spacing'",
        ),
        ("place", SMALL_DARCY + "[sensor]\ncount = 2", "Did you mean 'sensors'"),
        ("place", SMALL_DARCY.replace("darcy", "darcey") + FIXED, "Did you mean 'darcy'"),
        ("place", SMALL_DARCY + "[sensors]\ncount = 2.5", "sensors.count is 2.5"),
        ("place", SMALL_DARCY + "[sensors]\ncount = 9\nmin_spacing = 0.9", "Lower min_spacing"),
        ("place", SMALL_DARCY + FIXED, "nothing to place"),
        ("place", "[model\n", "line 1"),
        ("place", "format = 2", "Upgrade"),
        ("eig", SMALL_DARCY + "[sensors]\nfixed = [[2, 0.5]]", "outside the domain"),
        ("eig", SMALL_DARCY + "[sensors]\nfixed = [[0.5]]", "sensors.fixed[0]"),
        ("eig", SMALL_DARCY + "[sensors]\ncount = 1", "no sensors to score"),
        ("eig", SMALL_DARCY.replace("2e-3", "-1") + FIXED, "std must be positive"),
        ("eig", SMALL_DARCY.replace("2e-3", "[1, 2, 3]") + FIXED, "2 outputs"),
        ("eig", AQUIFER.replace("river =", "stream ="), "'river', 'hills', 'lake'"),
        ("eig", AQUIFER.replace("transfer", "transfr"), "Did you mean 'transfer'"),
        ("eig", AQUIFER.replace("501300.0, 4002300.0", "503100, 4002150"), "fixed sensor"),
        ("eig", AQUIFER.replace("502000.0, 4001100.0", "503100, 4002150"), "well cannot be placed"),
        ("eig", AQUIFER.replace("aquifer.msh", "other.msh"), "no file"),
    ],
    ids=lambda value: value[-24:],
)
def test_bad_problem_files(command, text, message, tmp_path):
    shutil.copy(ROOT / "examples" / "aquifer.msh", tmp_path)
    assert message in refusal(command, written(tmp_path / "p.toml", text))


def test_python_models_and_their_errors(tmp_path):
    model = """import jaxbed as jb
def forward(x, d):
    return x * d * (2 - d)
own = jb.Problem(forward, jb.Normal(0, std=1), jb.GaussianNoise(std=1))
"""
    text = '[model]\nkind = "python"\nfile = "m.py"\nname = "own"\n[design]\nlow = 0\nhigh = 2'
    path, _ = written(tmp_path / "p.toml", text), written(tmp_path / "m.py", model)
    result = answer("place", path)
    assert (result["design"], result["eig"]) == pytest.approx((1, 0.5 * np.log(2)), abs=0.01)
    written(tmp_path / "m.py", model.replace("(2 - d)", "undefined"))
    assert "m.py, line 3: NameError" in refusal("place", path)


@pytest.mark.long
def test_the_sampling_times_example_beats_its_fixed_times():
    path = ROOT / "examples" / "sampling_times.toml"
    assert answer("place", path)["lower"] > answer("eig", path)["upper"]


def test_init_writes_a_file_that_runs_and_overwrites_nothing(tmp_path):
    assert jaxbed("init", tmp_path / "study").code == 0
    assert answer("eig", tmp_path / "study.toml")["converged"]
    assert "exists" in refusal("init", tmp_path / "study")


def test_the_round_trip_through_an_outside_simulator(tmp_path):
    parameters = "".join(
        f'[[parameters]]\nname = "{n}"\nkind = "normal"\nmean = 0\nstd = 1\n' for n in "ab"
    )
    assert jaxbed("nodes", written(tmp_path / "p.toml", parameters), "--out", tmp_path).code == 0
    nodes = pd.read_csv(tmp_path / "nodes.csv", index_col="member")
    runs = pd.DataFrame(
        {"sum": nodes.a + nodes.b, "gap": 2 * (nodes.a - nodes.b), "faint": 0.1 * nodes.a}
    )
    runs.sample(frac=1, random_state=0).to_csv(tmp_path / "runs.csv")
    runs.to_csv(tmp_path / "bare.csv", index=False)
    truth = gaussian_eig(np.array([[1, 1], [2, -2]]), np.eye(2), np.eye(2))
    result = answer("select", tmp_path / "runs.csv", "-k", 2, "--noise-std", 1, "--out", tmp_path)
    assert result["selected"] == ["gap", "sum"]
    assert result["lower"] <= truth <= result["upper"]
    assert "gap" in (tmp_path / "report.html").read_text()
    labelled, bare = (
        answer("eig", tmp_path / name, "--noise-std", 1, "--exclude", "faint")
        for name in ("runs.csv", "bare.csv")
    )
    assert labelled["lower"] <= truth <= labelled["upper"]
    assert labelled["stderr"] < bare["stderr"] / 2


def test_select_with_side_tables(tmp_path):
    names = ["a_1", "a_2", "b_1", "b_2", "c_1", "c_2"]
    runs = tmp_path / "runs.csv"
    pd.DataFrame(np.random.default_rng(0).normal(size=(40, 6)), columns=names).to_csv(runs)
    weights = written(
        tmp_path / "w.csv", "obsnme,weight\nA_1,0\na_2,0\nb_1,1\nb_2,1\nc_1,9\nc_2,3\n"
    )
    sites = written(tmp_path / "s.csv", "Name;Cost\nb;1,5\nc;4\n")
    select = ["select", runs, "--noise-table", weights]
    assert answer(*select, "-k", 2)["selected"] == ["c_1", "c_2"]
    assert answer(*select, "-k", 1, "--existing", "c_1,c_2", "--exclude", "b_1")["selected"] == [
        "b_2"
    ]
    assert answer(*select, "--group-by", "(.)_", "--candidates", sites, "--budget", 3)[
        "selected"
    ] == ["b"]
    assert "--noise-std" in refusal("select", runs, "-k", 1)
    assert "gives no noise for 'a_1'" in refusal(
        "select", runs, "-k", 1, "--noise-table", written(weights, "name,std\nb_1,1\nb_2,1")
    )


@pytest.mark.slow
def test_convergence_resumes_and_finds_the_rates(tmp_path):
    path = written(tmp_path / "p.toml", SMALL_DARCY.replace("2e-3", "0.3") + FIXED)
    command = [
        "convergence",
        path,
        "--max-nodes",
        128,
        "--realisations",
        10,
        "--out",
        tmp_path / "out",
    ]
    first = answer(*command)
    methods = first["methods"]
    assert methods["tent"]["slope"] < -1.6 < methods["Monte Carlo"]["slope"] - 0.7
    assert max(first["rule_error"]) < min(methods["tent"]["rmse"])
    (tmp_path / "out" / "checkpoints" / "tent-64.json").unlink()
    assert answer(*command) == first
    assert "another sweep" in refusal(*command, "--seed", 1)


@pytest.mark.slow
def test_ctrl_c_stops_cleanly(tmp_path):
    process = spawn("-m", "jaxbed", "convergence", "deconvolution", "--out", tmp_path)
    wait_until(lambda: list(tmp_path.glob("checkpoints/*.json")), process)
    process.send_signal(signal.SIGINT)
    _, err = process.communicate(timeout=60)
    assert (process.returncode, err.splitlines()[-1][:11]) == (130, "Interrupted")
    assert "Traceback" not in err
    assert all(
        json.loads(path.read_text())["format"] == 1 for path in (tmp_path / "checkpoints").iterdir()
    )


@pytest.mark.slow
def test_a_command_names_its_backend_and_honours_single_precision(tmp_path):
    path = written(tmp_path / "s.toml", SMALL_DARCY)
    double = answer("eig", path)
    single = spawn("-m", "jaxbed", "eig", path, "--json", env=os.environ | {"JAX_ENABLE_X64": "0"})
    single = json.loads(output_of(single))
    assert (double["backend"], single["backend"]) == ("cpu, float64", "cpu, float32")
    assert single["eig"] == pytest.approx(double["eig"], rel=1e-3)
    assert "Ran on cpu, float64." in jaxbed("eig", path).out
