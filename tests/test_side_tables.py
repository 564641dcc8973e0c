import numpy as np
import pandas as pd
import pytest
from commands import answer, jaxbed, refusal, written

import jaxbed as jb
from jaxbed._io.tables.reading import Reading
from jaxbed._io.tables.side import read_noise

VALUES = np.random.default_rng(0).normal(size=(12, 3)) * [3, 2, 1]


@pytest.fixture
def select(tmp_path):
    text = pd.DataFrame(VALUES, columns=["скв1", "h2", "0.50"]).to_csv(index=False)
    return ["select", written(tmp_path / "runs.csv", text), "-k", 1, "--noise-std", 1]


@pytest.mark.parametrize(
    ("text", "flags", "pick"),
    [
        ("obsnme,weight,standard_deviation\nскв1,0,0.01\nh2,1,1\n", [], "h2"),
        ("obsnme,weight,standard_deviation\nскв1,0,\nh2,0.001,\n", [], "0.50"),
        ("name;std\n0.5;0,01\n", [], "0.50"),
        ("name;std\nскв1;1.250\n", ["--decimal", "."], "скв1"),
        ("name,std\nскв1,-1\nh2,0.001\n", ["--missing", "-1"], "h2"),
        ("name,std\nскв1,50\n".encode("cp1251"), ["--encoding", "cp1251"], "h2"),
    ],
)
def test_noise_tables(text, flags, pick, select, tmp_path):
    noise = written(tmp_path / "noise.csv", text)
    assert answer(*select, "--noise-table", noise, *flags)["selected"] == [pick]


def test_names_that_match_nothing(select, tmp_path):
    noise = written(tmp_path / "noise.csv", "name,std\nh_2,1\n")
    assert "'h_2'" in refusal(*select, "--noise-table", noise)
    done = jaxbed(*select, "--noise-table", written(noise, "name,std\nh2,1\nh_3,1\n"))
    assert (done.code, "match no column: 'h_3'" in done.err) == (0, True)


@pytest.mark.parametrize(
    "text", ["name;cost\nh2;1,200\nскв1;2,500\nh3;800\n", 'name,cost\nh2,"1,200"\nскв1,"2,500"\n']
)
def test_the_decimal_mark_reaches_the_costs(text, select, tmp_path):
    flags = [
        "--candidates",
        written(tmp_path / "c.csv", text),
        "--exclude",
        "0.50",
        "--budget",
        1300,
    ]
    assert "--decimal" in refusal(*select, *flags)
    assert answer(*select, *flags, "--decimal", ".")["cost"] == 1200


@pytest.mark.parametrize(
    ("headings", "flag"), [("Easting,Northing,z", "--min-spacing"), ("Cost (EUR),x,y", "--budget")]
)
def test_headings_found_and_wanted(headings, flag, select, tmp_path):
    side = written(tmp_path / "c.csv", f"name,{headings}\nh2,1,2,3\n")
    assert headings.split(",")[0] in refusal(*select, "--candidates", side, flag, 5)


def check_against_pyemu(path):
    import pyemu

    theirs, ours = pyemu.Matrix.from_binary(str(path)), jb.read_table(path)
    assert (list(ours.names), list(ours.members)) == (theirs.col_names, theirs.row_names)
    np.testing.assert_array_equal(ours.values, theirs.x)


@pytest.mark.parametrize("name", ["test.0.obs.bin", "zdt1.0.obs_pop.jcb"])
def test_published_ensembles_agree_with_pyemu(name, published):
    check_against_pyemu(published / name)


@pytest.mark.parametrize("writer", ["to_binary", "to_coo", "to_dense"])
def test_ensembles_that_pyemu_writes(writer, tmp_path):
    import pyemu

    values = np.where(VALUES > 2, 0, VALUES)
    matrix = pyemu.Matrix(values, [*map(str, range(11)), "base"], ["h1", "h2", "flow"])
    if writer == "to_dense":
        matrix.to_dense(str(path := tmp_path / "t.bin"), close=True)
    else:
        getattr(matrix, writer)(str(path := tmp_path / "t.jcb"))
    check_against_pyemu(path)
    with pytest.raises(ValueError, match="cut short"):
        jb.read_table(written(path, path.read_bytes()[:-5]))


def check_weights(path):
    import pyemu

    stds = read_noise(path, Reading())
    weights = pyemu.Pst(str(path)).observation_data.weight
    assert {name: 1 / std for name, std in stds.items()} == pytest.approx(weights.to_dict())


def test_the_published_weights_agree_with_pyemu(published):
    check_weights(published / "pest.pst")


@pytest.mark.parametrize("version", [1, 2])
def test_control_files_that_pyemu_writes(version, tmp_path, monkeypatch):
    import pyemu

    monkeypatch.chdir(tmp_path)
    control = pyemu.Pst.from_par_obs_names(["k"], ["h1", "h2", "h3"])
    control.observation_data["weight"] = [0.0, 2.5, 10.0]
    control.write("case.pst", version=version)
    check_weights(tmp_path / "case.pst")
