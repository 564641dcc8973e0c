import json
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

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


@pytest.mark.slow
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
        lambda: jb.gain_map(problem, [], [[0, 0]], key=key),
        lambda: jb.eig_objective(problem, key=key)(1.0),
    ):
        with pytest.raises(ValueError, match="select"):
            attempt()
    numbers = (number for number in range(9))
    with pytest.raises(ValueError, match=r"cannot be sent.*ThreadPoolExecutor"):
        jb.Simulator(lambda x, design: next(numbers)).run(POINTS)
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(ValueError, match=r"x = \[0\., 1\.\].*IndexError"),
    ):
        jb.Simulator(lambda x, design: x[5], executor=pool).run(POINTS[:1])


OWN_STATE = """
import functools, os, pathlib, sqlite3
import helper
RATE, STORE = 1.0, sqlite3.connect(":memory:")

@functools.cache
def rate():
    return RATE

def simulate(x, design):
    import helper as again
    helper.GAIN = x[0]
    return [rate() * again.double()]

def connected(x, design):
    with STORE:
        return RATE * x

def surroundings(x, design):
    import jax
    return [jax.numpy.zeros(1).itemsize, os.environ["CUDA_VISIBLE_DEVICES"] == "", os.getpid()]

if __name__ == "__main__":
    import jax, jaxbed as jb
    print(jb.Simulator(connected).run([[3.0]]).item())
    RATE = 5.0
    pathlib.Path("helper.py").write_text("raise SystemExit")
    print(jb.Simulator(simulate).run([[3.0]]).item())
    pathlib.Path("helper.py").write_text("")
    try:
        jb.Simulator(connected).run([[3.0]])
    except ValueError as error:
        print("differs" in str(error))
    os.sched_setaffinity(0, list(os.sched_getaffinity(0))[:1])
    with jax.enable_x64(True):
        print(*{tuple(row) for row in jb.Simulator(surroundings).run([[0.0]] * 8).tolist()})
"""


@pytest.mark.slow
def test_workers_run_what_the_caller_has(tmp_path):
    written(tmp_path / "helper.py", "GAIN = 0\ndef double():\n    return 2 * GAIN")
    process = spawn(written(tmp_path / "study.py", OWN_STATE), cwd=tmp_path)
    by_name, by_value, is_refused, workers = output_of(process).splitlines()
    assert (by_name, by_value, is_refused) == ("3.0", "30.0", "True")
    assert workers.startswith("(8.0, 1.0, ")
    assert workers.count("(") == 1


def test_threads_keep_the_callers_precision_and_copy_the_outputs(single):
    buffer = np.zeros(2)

    def simulate(x, design):
        buffer[:] = x[0], jax.numpy.zeros(1).itemsize
        return buffer

    with ThreadPoolExecutor(1) as pool:
        assert jb.Simulator(simulate, executor=pool).run(POINTS).tolist() == [
            [0, 4],
            [2, 4],
            [4, 4],
        ]


def test_a_dead_worker_is_named_with_its_x(tmp_path):
    def simulate(x, design):
        return os._exit(9) if x[0] == 5 else x

    simulator, points = jb.Simulator(simulate, cache=tmp_path), np.arange(8.0)[:, None]
    with pytest.raises(ValueError, match=r"worker died .* x = \[5\.\]:"):
        simulator.run(points)
    assert len(list(tmp_path.glob("*/*.npy"))) >= 5
    probes = simulator._run(points, None, tolerant=True, is_checked=False).outputs
    np.testing.assert_array_equal(probes, np.where(points == 5, np.nan, points))
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(ValueError, match=r"worker died .* x = \[5\.\]"),
    ):
        jb.Simulator(simulate, executor=pool).run(points)


def test_two_answers_for_one_x(key, tmp_path):
    def simulate(x, design):
        return x + 0.1 * np.random.default_rng().normal()

    with ThreadPoolExecutor(1) as pool:
        simulator = jb.Simulator(simulate, executor=pool, cache=tmp_path)
        problem = jb.Problem(simulator, jb.Normal(0, std=1), jb.GaussianNoise(std=1))
        for _ in ("run", "from the cache"):
            with pytest.raises(ValueError, match="is random"):
                jb.eig(problem, key=key)
        with pytest.warns(UserWarning, match="is random"):
            jb.Simulator(simulate, executor=pool).run(np.arange(20.0)[:, None])


def test_the_same_workers_serve_every_design_of_numbers():
    simulator = jb.Simulator(lambda x, design: [os.getpid(), design["at"]])
    runs = np.vstack([simulator.run(POINTS, {"at": np.array(1.0 * at)}) for at in range(8)])
    np.testing.assert_array_equal(runs[:, 1], np.arange(8).repeat(len(POINTS)))
    assert len(set(runs[:, 0])) <= os.cpu_count()


def _threads(x, _):
    import scipy.linalg  # noqa: F401, which has a BLAS of its own
    import threadpoolctl

    most = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return most, int(os.environ["OMP_NUM_THREADS"])


def test_workers_get_one_thread_unless_told_otherwise(monkeypatch):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    assert jb.Simulator(_threads).run([[0.0]]).tolist() == [[1, 1]]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert jb.Simulator(_threads).run([[0.0]])[0, 1] == 2
