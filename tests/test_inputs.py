"""The round trip: tables of outputs with the parameters that made them."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from commands import answer, jaxbed, refusal, written
from few_runs import hidden_rows, linear_answers, twisted

import jaxbed as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
ROWS, STD = hidden_rows(3, 12), 0.02
NAMES = [*(f"<b>h{k}" for k in range(12)), "flow"]
PARAMETERS = "".join(
    f'[[parameters]]\nname = "{name}"\nkind = "lognormal"\nmean = 1.0\nstd = 0.5\n'
    for name in "abc"
)


def simulate(x):
    return twisted((np.log(x) - 1) / 0.5) @ ROWS.T


def answers_at(columns):
    return linear_answers(ROWS[list(columns)], ROWS[-1], STD)


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    prior = written(tmp_path_factory.mktemp("prior") / "prior.toml", PARAMETERS)
    inputs = pd.read_csv(io.StringIO(jaxbed("nodes", prior, "-n", 256).out), index_col=0)
    return prior, inputs, pd.DataFrame(simulate(inputs.to_numpy()), inputs.index, NAMES)


@pytest.fixture
def flags(frames, tmp_path):
    def write(inputs=frames[1], outputs=frames[2], prior=frames[0]):
        inputs.to_csv(tmp_path / "in.csv")
        outputs.to_csv(tmp_path / "out.csv")
        stated = ["--prior", prior] if prior else []
        return [tmp_path / "out.csv", "--noise-std", STD, "--inputs", tmp_path / "in.csv", *stated]

    return write


@pytest.mark.slow
def test_select_matches_by_label_and_name_and_reports_the_emulator(frames, flags, tmp_path):
    shuffled = frames[1].sample(frac=1, random_state=0)[["c", "a", "b"]]
    found = answer("select", *flags(shuffled), "-k", 3, "--exclude", "flow", "--out", tmp_path)
    gain = answers_at(found["columns"])[0]
    assert (found["method"], found["criterion"]) == ("emulator", "laplace")
    assert np.log(256) + 3 < found["lower"] <= gain <= found["upper"]
    assert sum(found["gains"]) == pytest.approx(gain, rel=0.03)
    triples = ((a, b, c) for a in range(12) for b in range(a) for c in range(b))
    assert gain > max(answers_at(triple)[0] for triple in triples) - 0.05
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"The misses cost {found['emulator']['gap']:.2g} nats" in page
    assert "<b>h" not in page
    assert jb.load(tmp_path / "result.json").estimate.method == "emulator"


@pytest.mark.slow
def test_a_forecast_under_a_fitted_prior(flags, tmp_path):
    arguments = "--columns", "*h1,*h2", "--target", "flow", "--out", tmp_path
    found = answer("eig", *flags(prior=None), *arguments)
    left, after = found["forecasts"], answers_at([1, 2])[1]
    assert left["lower"][0] <= after <= left["upper"][0] < 2 * after
    assert found["lower"] <= np.log(np.linalg.norm(ROWS[-1]) / after) <= found["upper"]
    assert "The prior was fitted" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_runs_that_are_gone_count_as_failed(frames, flags):
    outputs = frames[2].iloc[6:].copy()
    outputs.iloc[:4, 1] = np.nan
    found = answer("eig", *flags(outputs=outputs), "--columns", "*h1,*h2", "--drop-failed")
    assert found["lower"] <= answers_at([1, 2])[0] <= found["upper"]
    assert any("3.9% of the runs failed" in text for text in found["warnings"])


def test_inputs_that_do_not_fit_are_refused(frames, flags):
    _, inputs, outputs = frames
    cases = {
        "no row for 2 runs: 'rep0_0', 'rep1_0'": {"inputs": inputs.iloc[2:]},
        "3 members of the inputs had no outputs.*--drop-failed": {"outputs": outputs.iloc[3:]},
        "no column for 'b'": {"inputs": inputs.rename(columns={"b": "B2"})},
        "no prior for 'd'": {"inputs": inputs.assign(d=inputs.a * inputs.b)},
        "not draws from this prior: nine in ten of 'c'": {
            "inputs": inputs.assign(c=np.log(inputs.c))
        },
        "both a parameter and a measurement": {"outputs": outputs.assign(a=inputs.a)},
        "In the inputs, 1 of 256 runs failed": {"inputs": inputs.mask(inputs == inputs.iloc[9, 0])},
    }
    for cause, changes in cases.items():
        assert re.search(cause, refusal("select", *flags(**changes), "-k", 2)), cause
    alone = refusal("eig", flags()[0], "--noise-std", 1, "--prior", frames[0])
    assert "--prior is that of the parameters in --inputs" in alone


def test_arrays_go_by_position_and_too_many_parameters_change_nothing(key):
    rng, noise = np.random.default_rng(0), jb.GaussianNoise(std=STD)
    outputs = simulate(np.exp(1 + 0.5 * rng.standard_normal((60, 3))))
    with pytest.raises(ValueError, match="59 rows, for 60 runs"):
        jb.select(outputs, noise, 2, key=key, points=rng.random((59, 3)))
    with pytest.raises(ValueError, match="Leave weights= out"):
        jb.select(outputs, noise, 2, key=key, points=rng.random((60, 3)), weights=np.ones(60))
    plain = jb.select(outputs, noise, 2, key=key)
    wide = jb.select(outputs, noise, 2, key=key, points=rng.random((60, 3000)))
    assert (wide.selected, wide.estimate.upper) == (plain.selected, plain.estimate.upper)
    assert "The inputs were not used" in wide.estimate.warnings[0]
