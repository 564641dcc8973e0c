"""An adaptive study goes on from its file as if it had never stopped."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import SAMPLES
from test_adaptive import LINE, TIMES, on_a_line, told

import jaxbed as jb
from jaxbed._io.encoding import plain
from jaxbed._io.studies import _decode_space, _encode_space
from jaxbed._search.spaces import as_chart


def are_alike(first, second):
    return jax.tree.all(jax.tree.map(np.array_equal, first, second))


@pytest.fixture
def saved(key, tmp_path):
    study = told(jb.Adaptive(LINE, TIMES, key=key), on_a_line((1, 1)), 3)[0]
    jb.save(study, path := tmp_path / "study.json")
    return study, path


@pytest.mark.parametrize("rounds", [0, 3])
def test_it_resumes_with_the_same_designs(rounds, key, tmp_path):
    study = told(jb.Adaptive(LINE, TIMES, key=key), on_a_line((1, 1)), rounds)[0]
    jb.save(study, tmp_path / "study.json")
    loaded = jb.load(tmp_path / "study.json", problem=LINE)
    assert are_alike(*(told(own, on_a_line((1, 1), 1), 5)[1] for own in (study, loaded)))
    assert are_alike(study.problem.prior.mean, loaded.problem.prior.mean)


@pytest.mark.slow
def test_the_sample_opens_in_either_precision():
    stored = json.loads((path := SAMPLES / "adaptive-v1" / "study.json").read_text())
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            study = jb.load(path, problem=_line())
            assert study.ask() == pytest.approx(stored["next"])
            assert study.tell(study.ask(), 1.0).rounds == 4
    assert jb.load(path.with_name("rehearsal.json")).fixed.by_round.shape == (3,)


def _line():
    return jb.Problem(LINE.forward, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (None, "holds no functions"),
        (jb.Problem(lambda x, t: x[0] - x[1] * t, LINE.prior, LINE.noise), "This model is not"),
        (jb.Problem(LINE.forward, jb.Normal([0, 0], std=3), LINE.noise), "This prior is not"),
        (jb.Problem(LINE.forward, jb.Normal([0] * 3, std=2), LINE.noise), "This problem is not"),
        (jb.Problem(LINE.forward, LINE.prior, jb.GaussianNoise(std=0.6)), "This noise is not"),
    ],
)
def test_another_problem_is_refused(problem, message, saved):
    with pytest.raises(ValueError, match=message):
        jb.load(saved[1], problem=problem)


def test_a_part_that_is_lost_or_cut_is_damage(saved):
    stored = json.loads(saved[1].read_text())
    for name in stored.keys() - {"format", "kind"}:
        cut = [{**stored, name: stored[name][:-1]}] if isinstance(stored[name], list) else []
        for broken in ({k: v for k, v in stored.items() if k != name}, {**stored, name: "?"}, *cut):
            saved[1].write_text(json.dumps(broken))
            with pytest.raises(ValueError, match="is damaged"):
                jb.load(saved[1], problem=LINE)


@pytest.mark.slow
def test_functions_come_from_a_study_that_is_begun_again(key, tmp_path):
    own = {"target": jb.Forecast(jnp.sum, resolution=0.1), "constraint": lambda t: t - 0.5}
    study = jb.Adaptive(LINE, TIMES, key=key, particles=256, **own)
    jb.save(later := study.tell(0.2, 1.0), tmp_path / "study.json")
    with pytest.raises(ValueError, match=r"Adaptive\(..., target=target\)"):
        jb.load(tmp_path / "study.json", problem=LINE)
    loaded = jb.load(tmp_path / "study.json", problem=study)
    assert loaded.tell(0.1, 1.0).ask() == later.tell(0.1, 1.0).ask()


def test_every_space_is_stored_whole():
    hole = [[0.2, 0.2], [0.4, 0.4]]
    space = {
        "box": jb.Box([[1, 2]], [[9, 50]], log=[[False, True]], integer=[[True, False]]),
        "both": (jb.Times(2, 0, 9, min_gap=1, fixed=[3]), [jb.Shares(3, 7.0)]),
        "rows": jb.Choice([[1, 2], [3, 4], [5, 6]], 2, repeat=False),
        "wells": jb.Sensors(2, region=[[0, 0], [1, 1]], fixed=[[1, 1]], forbidden=[hole]),
    }
    again = _decode_space(json.loads(json.dumps(plain(_encode_space(space)))))
    charts = [as_chart(own, None) for own in (space, again)]
    assert are_alike(*(own.decode(own.draw(4, np.random.default_rng(0))) for own in charts))
