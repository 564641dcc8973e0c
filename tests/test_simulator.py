import json
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from commands import output_of, spawn, wait_until, written

import jaxbed as jb

POINTS = np.arange(6.0).reshape(3, 2)
SCRIPT = """
import os, time
import numpy as np

def simulate(x, design):
    with open("started.log", "a") as log:
        print(int(x[0]), file=log)
    time.sleep(0.05)
    return np.sin(x)

if __name__ == "__main__":
    import jaxbed as jb
    print(jb.Simulator(simulate, cache="runs").run(np.arange(40.0)[:, None]).ravel().tolist())
"""


def test_a_killed_run_resumes_without_repeating(tmp_path):
    script, log = written(tmp_path / "study.py", SCRIPT), tmp_path / "started.log"
    first = spawn(script, cwd=tmp_path)
    wait_until(lambda: len(list(tmp_path.glob("runs/*/*.npy"))) >= 10, first)
    first.kill()
    # The pipes close only when the workers have ended too.
    first.communicate(timeout=60)
    finished = {float(np.load(path)[0]) for path in tmp_path.glob("runs/*/*.npy")}
    log.unlink()
    np.testing.assert_array_equal(
        json.loads(output_of(spawn(script, cwd=tmp_path))), np.sin(np.arange(40.0))
    )
    again = set(np.sin(np.loadtxt(log)).tolist())
    assert len(finished) + len(again) == len(finished | again) == 40


def test_a_changed_model_is_not_served_old_runs(tmp_path):
    def scaled(factor):
        return lambda x, design: factor * x + design

    with ThreadPoolExecutor(2) as pool:
        for factor, design, points in [
            (1, 0, POINTS),
            (2, 0, POINTS),
            (2, 1, POINTS),
            (2, 1, -POINTS),
        ]:
            simulator = jb.Simulator(scaled(factor), executor=pool, cache=tmp_path)
            np.testing.assert_array_equal(simulator.run(points, design), factor * points + design)


def test_eig_on_a_dask_cluster(key):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        simulator = jb.Simulator(lambda x, design: 2 * x, executor=client.get_executor())
        problem = jb.Problem(simulator, jb.Normal(0, std=1), jb.GaussianNoise(std=1))
        assert jb.eig(problem, key=key, max_evaluations=400).eig == pytest.approx(0.5 * np.log(5))


def test_messages(key):
    simulator = jb.Simulator(lambda x, design: x)
    problem = jb.Problem(simulator, jb.Normal(0, std=1), jb.GaussianNoise(std=1))
    for attempt in (
        lambda: jax.grad(lambda d: simulator(POINTS[0], d).sum())(1.0),
        lambda: jb.optimize(problem, jb.Box(0, 1), key=key),
        lambda: jb.eig_objective(problem, key=key)(1.0),
    ):
        with pytest.raises(ValueError, match="select"):
            attempt()
    with pytest.raises(ValueError, match="top level of a module"):
        simulator.run(POINTS)
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(ValueError, match=r"x = \[0\., 1\.\].*IndexError"),
    ):
        jb.Simulator(lambda x, design: x[5], executor=pool).run(POINTS[:1])
