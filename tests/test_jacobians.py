"""Data worth from PEST's files, against pyEMU's Schur complement."""

import numpy as np
import pandas as pd
import pyemu
import pytest
from commands import SAMPLES, answer, jaxbed, refusal, written
from pest_sets import pest_set

import jaxbed as jb

NOISE = "--noise-std", 0.1


@pytest.fixture
def files(tmp_path):
    return pest_set(tmp_path, 0)


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def stds_in(found):
    return [found["uncertainty"]["before"], found["present"], found["uncertainty"]["after"]]


def agrees_with_pyemu(found, schur, existing):
    names = [name.lower() for name in found["uncertainty"]["names"]]
    removed = schur.get_removed_obs_importance()[names] ** 0.5
    picks = {"picks": [name.lower() for name in found["selected"]]}
    prior = [schur.prior_forecast[name] ** 0.5 for name in names]
    added = schur.get_added_obs_importance(picks, existing, 10.0)[names] ** 0.5
    np.testing.assert_allclose(stds_in(found), [prior, *added.to_numpy()], rtol=1e-6)
    assert len(found["losses"]) == len(existing)
    for name, _, stds in found["losses"]:
        np.testing.assert_allclose(stds, removed.loc[name.lower()], rtol=1e-6)


def test_henry_has_the_stds_of_predunc(published):
    pst, jcb, unc = (published / "henry" / f"pest.{own}" for own in ("pst", "jcb", "unc"))
    flags = "--prior", unc, "--target", "pd_ten,c_obs10_2", "-k", 3, *NOISE
    found = answer("select", pst, "--jacobian", jcb, *flags)
    true = [[0.471617, 0.150942], [0.226740, 0.089084]]
    np.testing.assert_allclose(stds_in(found)[:2], true, atol=1e-6)
    options = {"parcov": str(unc), "forecasts": ["pd_ten", "c_obs10_2"], "verbose": False}
    (schur := pyemu.Schur(str(jcb), pst=str(pst), **options)).drop_prior_information()
    agrees_with_pyemu(found, schur, schur.pst.nnz_obs_names)


@pytest.mark.parametrize(("seed", "parameters", "weighted"), [(1, 12, 6), (2, 4, 9), (3, 30, 1)])
def test_added_and_removed_worth(seed, parameters, weighted, tmp_path):
    files = pest_set(tmp_path, seed, parameters, max(weighted, 2))
    found = answer(*files.arguments, "-k", 2, *NOISE)
    agrees_with_pyemu(found, files.schur(), files.named(weighted=True))
    assert (found["method"], found["upper"], found["converged"]) == ("linearised", None, False)


def test_the_first_pick_is_pyemus(files):
    found = answer(*files.arguments, *NOISE, "--target", forecast := files.forecasts[0])
    assert "7 are candidates" in found["read"]
    offered = {name: [name] for name in files.named(weighted=False)}
    theirs = files.schur().next_most_important_added_obs(
        forecast, 1, offered, files.named(weighted=True), 10.0
    )
    assert found["selected"] == list(theirs.best_obs)


def test_every_form_of_a_prior_gives_the_same(files, tmp_path):
    spread = np.random.default_rng(0).normal(size=(12, 12))
    cov = spread @ spread.T / 12 + 0.1 * np.eye(12)
    cov[4:], cov[:, 4:] = (own := np.diag(cov.diagonal()))[4:], own[:, 4:]
    order = np.random.default_rng(0).permutation(12)
    mixed = pyemu.Cov(cov, files.free).get([files.free[k] for k in order])
    mixed.to_ascii(str(tmp_path / "c.cov"))
    mixed.to_coo(str(tmp_path / "c.jcb"))
    mixed.to_dataframe().to_csv(tmp_path / "c.csv")
    np.save(tmp_path / "c.npy", cov)
    pyemu.Cov(cov[:4, :4] / 4, list("abcd")).to_ascii(str(tmp_path / "A part.mat"))
    written(tmp_path / "four.txt", "\n".join(files.free[:4]))
    halves = zip(files.free[4:], cov.diagonal()[4:] ** 0.5 / 2, strict=True)
    rest = "".join(f"{name.upper()} {std:.12E}\n".replace("E", "D") for name, std in halves)
    written(
        tmp_path / "c.unc",
        f"# a prior\nSTART STANDARD_DEVIATION\nstd_multiplier 2.0\np1 3.0\n{rest}"
        'END STANDARD_DEVIATION\n\nSTART COVARIANCE_MATRIX\nfile "a PART.mat"\n'
        "variance_multiplier 4\nparameter_list_file four.txt\nEND COVARIANCE_MATRIX\n",
    )
    schur = files.schur(parcov=pyemu.Cov(cov, files.free))
    true = [list(schur.prior_forecast.values()), list(schur.posterior_forecast.values())]
    for suffix in ("cov", "jcb", "csv", "npy", "unc"):
        found = answer(*files.arguments, "--prior", tmp_path / f"c.{suffix}")
        np.testing.assert_allclose(stds_in(found)[:2], np.sqrt(true), rtol=1e-6, err_msg=suffix)
    edit(files.pst, "++forecasts", "++parcov(c.unc) ++forecasts")
    assert stds_in(answer(*files.arguments)) == stds_in(found)


def test_every_form_of_a_jacobian_gives_the_same(files, tmp_path):
    true, frame = (
        answer(*files.arguments, "-k", 2),
        pd.DataFrame(files.jacobian, files.rows, files.free),
    )
    frame["p1"] = 9.0  # it has been fixed since
    matrix = pyemu.Jco.from_dataframe(frame.iloc[::-1, ::-1])
    matrix.to_ascii(str(tmp_path / "j.mat"))
    matrix.to_coo(str(tmp_path / "j.jco"))
    frame.to_csv(tmp_path / "j.csv")
    frame.T.to_csv(tmp_path / "t.csv")
    np.save(tmp_path / "j.npy", files.jacobian)
    for name in ("j.mat", "j.jco", "j.csv", "j.npy", "t.csv"):
        flags = ["--jacobian", tmp_path / name, "-k", 2, *["--transpose"] * (name == "t.csv")]
        found = answer("select", files.pst, *flags)
        assert found["selected"] == true["selected"]
        np.testing.assert_allclose(stds_in(found), stds_in(true), rtol=1e-6, err_msg=name)


def test_a_control_file_of_version_two(files, tmp_path):
    true, pst = answer(*files.arguments), pyemu.Pst(str(files.pst))
    (other := tmp_path / "two").mkdir()
    pst.pestpp_options["par_sigma_range"] = 8
    pst.write(str(other / "m.pst"), version=2)
    found = answer("select", other / "m.pst", "--jacobian", files.jco)
    np.testing.assert_allclose(2 * np.array(stds_in(found)[0]), stds_in(true)[0])
    assert len(found["losses"]) == 6


def test_a_jacobian_needs_no_control_file(tmp_path):
    table = written(tmp_path / "j.csv", "name,a,b\n<b>h1,1,0\nh2,0,2\nh3,0,2\nq,1,1\n")
    parameter = '[[parameters]]\nname = "{}"\nkind = "normal"\nmean = 0.0\nstd = {}\n'
    prior = written(tmp_path / "p.toml", parameter.format("b", 2.0) + parameter.format("a", 1.0))
    flags = "--noise-std", 1, "--existing", "h2,h3", "--target", "q", "--out", tmp_path
    found = answer("select", "--jacobian", table, "--prior", prior, *flags)
    np.testing.assert_allclose(np.ravel(stds_in(found)) ** 2, [5, 1 + 4 / 33, 0.5 + 4 / 33])
    assert (found["selected"], found["spare"]) == (["<b>h1"], [])
    report = (tmp_path / "report.html").read_text()
    assert ("<b>" in report, "95%" in report, "if the model is linear" in report) == (
        False,
        False,
        True,
    )
    assert pd.read_csv(tmp_path / "retire.csv")["std of q"][0] == pytest.approx((1 + 4 / 17) ** 0.5)
    assert jb.load(tmp_path).uncertainty.upper == [np.inf]


def test_candidates_are_measured_as_their_group_is(files):
    groups = np.resize([0, 1], len(files.rows) - 2)
    stds = [
        np.median(1 / own[own > 0]) for own in (files.weights[:-2][groups == k] for k in (0, 1))
    ]
    rows = (f"{name},{stds[int(name[1:]) % 2]}\n" for name in files.named(weighted=False))
    table = written(files.pst.with_name("n.csv"), "name,std\n" + "".join(rows))
    found, true = (
        answer(*files.arguments, "-k", 3),
        answer(*files.arguments, "-k", 3, "--noise-table", table),
    )
    np.testing.assert_allclose(stds_in(found), stds_in(true))
    assert "median std" in found["read"] and "median std" not in true["read"]


def test_a_covariance_takes_the_place_of_a_groups_weights(files):
    heads = files.rows[:-2:2]
    lags = np.subtract.outer(*[np.arange(len(heads))] * 2)
    whole = pyemu.Cov.from_observation_data(pyemu.Pst(str(files.pst))).to_dataframe()
    whole.loc[heads, heads] = 0.01 * 0.8 ** np.abs(lags)
    pyemu.Cov(whole.loc[heads, heads].to_numpy(), heads).to_ascii(str(files.pst.with_name("h.cov")))
    kept = files.named(weighted=True)
    schur = files.schur(obscov=pyemu.Cov.from_dataframe(whole)).get(files.free, kept)
    edit(files.pst, "\nhead\n", "\nhead h.cov\n")
    found = answer(*files.arguments)
    np.testing.assert_allclose(
        np.square(found["present"]), [*schur.posterior_forecast.values()], rtol=1e-6
    )


def test_regularisation_and_forecasts_are_no_measurements(files):
    first, second = files.named(weighted=True)[:2]
    true = answer(*files.arguments, *NOISE, "--exclude", first, "--target", second)
    weight, group = files.weights[k := int(first[1:])], ("head", "flow")[k % 2]
    edit(files.pst, f"{first} 2.0 {weight} {group}", f"{first} 2.0 {weight} regul_p")
    found = answer(*files.arguments, *NOISE, "--target", second)
    assert (len(found["losses"]), stds_in(found)) == (4, stds_in(true))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("o3 2.0", "well3 2.0", "no row for the observation 'well3'"),
        ("p5 ", "k5 ", "no column for the adjustable parameter 'k5'"),
        ("p1 fixed", "p1 none", "no column for the adjustable parameter 'p1'"),
        ("p0 log", "p0 tied", "JCO2JCO"),
        ("p0 log", "p0 logarithm", "'p0' is 'logarithm'"),
        ("p0 log factor 1.0 0.1", "p0 log factor 1.0 -0.1", "the bounds of 'p0'"),
        ("o3 2.0 ", "o3 2.0 -1", "'o3' needs a weight"),
        ("o3 2.0 ", "o3 2.0 x", "the weight of 'o3'"),
        ("o3 2.0", "O4 2.0", "more than one observation named 'o4'"),
        ("forecasts(o13", "forecasts(o99", "no observation for its forecast 'o99'"),
    ],
)
def test_control_files_that_do_not_match(old, new, message, files):
    edit(files.pst, old, new)
    assert message in refusal(*files.arguments)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((0, 1), 2.0, "not symmetric"),
        (([0, 1], [1, 0]), 2.0, "left to 'p3'"),
        ((1, 1), 0, "of 'p3' is 0"),
    ],
)
def test_a_prior_must_be_positive_definite(place, value, message, files):
    cov = np.eye(12)
    cov[place] = value
    pyemu.Cov(cov, files.free).to_ascii(str(path := files.pst.with_name("c.cov")))
    assert message in refusal(*files.arguments, "--prior", path)


def test_no_file_that_is_cut_short_gives_an_answer(files, tmp_path):
    prior = pyemu.Cov(np.eye(12) + 1, files.free)
    prior.to_ascii(str(matrix := tmp_path / "c.cov"))
    stds = "".join(f"{name} 0.5\n" for name in files.free)
    unc = written(tmp_path / "c.unc", f"START STANDARD_DEVIATION\n{stds}END STANDARD_DEVIATION")
    for path, flags in (
        (files.jco, []),
        (files.pst, []),
        (matrix, ["--prior", matrix]),
        (unc, ["--prior", unc]),
    ):
        whole = path.read_bytes()
        stop = whole.index(b"pred\n* model") if path == files.pst else len(whole) - 4
        for size in np.linspace(0, stop, 12, dtype=int):
            path.write_bytes(whole[:size])
            assert path.name in refusal(*files.arguments, *flags)
        path.write_bytes(whole)


def test_the_names_of_rows_may_stand_anywhere_beside_remarks(files, tmp_path):
    frame = pd.DataFrame(files.jacobian, columns=files.free).assign(name=files.rows, note="fine")
    path = written(tmp_path / "j.csv", frame.to_csv(index=False).replace("\n", ",\n"))
    found = answer("select", files.pst, "--jacobian", path)
    np.testing.assert_allclose(stds_in(found), stds_in(answer(*files.arguments)))


def test_a_jacobian_is_not_taken_for_runs(files):
    assert "--jacobian" in refusal("select", files.jco, "-k", 1, *NOISE)
    assert "--jacobian" in refusal("select", files.pst)
    assert "--drop-failed" in refusal(*files.arguments, "--drop-failed")
    files.pst.unlink()
    assert "it is a Jacobian" in jaxbed("eig", files.jco, *NOISE).err


def test_the_sample_of_a_selection_by_a_jacobian_opens_whole():
    found = jb.load(SAMPLES / "worth-v1" / "result.json")
    assert (found.selected, len(found.losses), len(found.present)) == (("o0", "o1"), 6, 2)
    assert "with the present network" in str(found)
