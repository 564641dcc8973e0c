"""Stored samples must open whole in every later release. Add samples; never edit them."""

import dataclasses
import json
import math
import shutil

import numpy as np
import pytest
from commands import SAMPLES, answer, written

import jaxbed as jb
from jaxbed._base.files import write_atomically
from jaxbed._io.parsing import parse

V1 = SAMPLES / "v1"


@pytest.mark.parametrize("kind", ["estimate", "optimum", "selection", "comparison", "error_terms"])
def test_results_open_whole(kind, tmp_path):
    jb.save(result := jb.load(V1 / f"{kind}.json"), tmp_path / "again.json")
    again, stored = (
        json.loads(path.read_text()) for path in (tmp_path / "again.json", V1 / f"{kind}.json")
    )
    assert again == stored
    assert result._repr_html_().startswith("<table>")


def test_designs_infinity_and_names_survive():
    optimum, selection = jb.load(V1 / "optimum.json"), jb.load(V1 / "selection.json")
    np.testing.assert_array_equal(optimum.design["times"][0], [0.5, 2.0])
    assert isinstance(optimum.design["times"], tuple)
    assert jb.load(V1 / "estimate.json").upper == math.inf
    assert selection.selected == ("<b>W1</b>", 3)
    assert "<b>" not in selection._repr_html_()


def test_problem_files_keep_their_keys():
    assert parse(V1 / "python.toml")[0].design.fixed == [1, 2]
    spec, _ = parse(V1 / "elliptic.toml")
    assert (spec.model.boundaries["lake"].transfer, spec.sensors.fixed[1].at) == (0.2, [3, 4])
    assert (spec.wells.min_rate, spec.parameters[0].kind, spec.estimate.target) == (
        -8,
        "loguniform",
        [0],
    )


def test_a_sweep_resumes_from_stored_checkpoints(tmp_path):
    shutil.copytree(V1 / "sweep", tmp_path, dirs_exist_ok=True)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoints/*")}
    jobs = answer("batch", tmp_path / "sweep.toml", "--out", tmp_path)["jobs"]
    assert jobs == json.loads((V1 / "sweep" / "result.json").read_text())["jobs"]
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoints/*")}


def test_a_convergence_study_resumes_from_stored_checkpoints(tmp_path):
    shutil.copytree(V1 / "convergence", tmp_path, dirs_exist_ok=True)
    result = answer(
        "convergence", "deconvolution", "--max-nodes", 32, "--realisations", 2, "--out", tmp_path
    )
    stored = json.loads((V1 / "convergence" / "result.json").read_text())
    assert result["methods"]["lattice"]["rmse"] == pytest.approx(
        stored["methods"]["lattice"]["rmse"], rel=1e-9
    )


@pytest.mark.parametrize(
    "folder", [V1 / "runs-v1", SAMPLES / "runs-v2"], ids=lambda path: path.name
)
def test_stored_runs_are_served(folder, tmp_path):
    shutil.copytree(folder, tmp_path / folder.name)
    # An executor that cannot run anything shows that the answer comes from the files.
    simulator = jb.Simulator(np.multiply, executor=object(), cache=tmp_path)
    np.testing.assert_array_equal(simulator.run([[1.0, 2.0]], 3.0), [[3, 6]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 2}', "Upgrade"),
        ('{"format": 1', "cut short"),
        ("[]", "not a jaxbed"),
        ('{"format": 1, "kind": "estimate"}', "damaged"),
    ],
)
def test_files_that_cannot_load(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jb.load(written(tmp_path / "r.json", text))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = written(tmp_path / "kept", "old")
    with pytest.raises(UnicodeError):
        write_atomically(path, "new \ud800")
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]


def test_results_print_as_tables():
    found = jb.Estimate(1.25, 3.0, 0.01, 1.2, 1.3, False, "mixture", 4096, ("Raise \x1b[2Jit.",))
    assert str(found).splitlines() == [
        "EIG           1.25 nats",
        "95% interval  [1.2, 1.3]",
        "converged     no",
        "method        mixture",
        "model runs    4,096",
        "warning       Raise \\x1b[2Jit.",
    ]
    gaps = np.array([[0, 0.5], [-0.5, 0]])
    both = jb.Comparison((found, dataclasses.replace(found, eig=1.2001)), gaps, gaps - 1, gaps + 1)
    assert str(both).splitlines() == [
        "design  EIG     95% interval  behind the best by",
        "0       1.25    [1.2, 1.3]",
        "1       1.2001  [1.2, 1.3]    [-0.5, 1.5]",
    ]
