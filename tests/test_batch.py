import json
import os
import signal
import time

import numpy as np
import pytest
from commands import (
    SMALL_DARCY,
    answer,
    free_address,
    jaxbed,
    output_of,
    refusal,
    spawn,
    wait_until,
    written,
)

SWEEP = SMALL_DARCY + "[batch]\nnoise_stds = [4e-3, 2e-3]\ncounts = [1]\ndesigns = [[[0.3, 0.3]]]\n"
COUNTING = """
import jax, jaxbed as jb

def record(x):
    with open(__file__ + ".log", "a") as log:
        print(len(x), file=log)
    return x

def solve(x):
    return jax.pure_callback(record, x, x, vmap_method="expand_dims")

model = jb.FieldModel(solve, lambda x, d: x * d)
problem = jb.Problem(model, jb.Normal(0, std=1), jb.GaussianNoise(std=1))
"""


@pytest.mark.slow
def test_a_killed_batch_resumes_to_the_same_table(tmp_path):
    path, out = written(tmp_path / "s.toml", SWEEP + "seeds = [0, 1, 2]"), tmp_path / "killed"
    whole, rng = answer("batch", path, "--out", tmp_path / "whole"), np.random.default_rng(0)
    for files in (1, 8):
        process = spawn("-m", "jaxbed", "batch", path, "--out", out)
        wait_until(lambda n=files: len(list(out.glob("checkpoints/*.json"))) >= n, process)
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        process.communicate()
    assert not (out / "table.csv").exists()
    assert answer("batch", path, "--out", out) == whole
    assert (out / "table.csv").read_text() == (tmp_path / "whole" / "table.csv").read_text()
    assert "another sweep" in refusal("batch", written(path, SWEEP), "--out", out)


@pytest.mark.slow
def test_two_processes_give_the_same_table_and_cache_nothing(tmp_path):
    path = written(tmp_path / "s.toml", SMALL_DARCY + "[batch]\ndesigns = [[[0.3, 0.3]]]")
    shared = dict.fromkeys(
        ["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], free_address()
    )
    shared |= {"JAXBED_PROCESSES": "2", "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "compiled")}
    command = ["-m", "jaxbed", "batch", path, "--distributed", "--json", "--out", tmp_path / "two"]
    processes = [spawn(*command, env=os.environ | shared | {"JAXBED_PROCESS_ID": k}) for k in "01"]
    try:
        first, second = map(output_of, processes)
    finally:
        processes[1].kill()
    (job,) = answer("batch", path, "--out", tmp_path / "one")["jobs"]
    assert json.loads(first)["jobs"][0]["eig"] == pytest.approx(job["eig"], abs=1e-10)
    assert not second
    assert not list(tmp_path.glob("compiled/*"))


def test_a_failed_job_is_reported_and_the_rest_go_on(tmp_path):
    text = SMALL_DARCY + "[batch]\ndesigns = [[[0.3, 0.3]], [[3, 3]], [[0.6, 0.5]]]"
    done = jaxbed("batch", written(tmp_path / "s.toml", text), "--out", tmp_path, "--json")
    first, second, third = json.loads(done.out)["jobs"]
    assert (done.code, first["error"]) == (1, None)
    assert "outside the domain" in second["error"]
    assert "Job 1 failed" in done.err
    assert first["upper"] < third["lower"]


def test_jobs_share_their_solves(tmp_path):
    written(tmp_path / "counting.py", COUNTING)
    text = '[model]\nkind = "python"\nfile = "counting.py"\n'
    text += "[batch]\ndesigns = [1, 2]\nnoise_stds = [1, 2]"
    jobs = answer("batch", written(tmp_path / "s.toml", text), "--out", tmp_path)["jobs"]
    assert [job["eig"] for job in jobs] == pytest.approx(0.5 * np.log1p([1, 4, 0.25, 1]))
    assert np.loadtxt(tmp_path / "counting.py.log").sum() == jobs[0]["evaluations"] < 1000


@pytest.mark.slow
def test_distributed_processes_end_on_sigterm(tmp_path):
    text = SMALL_DARCY + f"[batch]\ndesigns = [[[0.3, 0.3]]]\nseeds = {list(range(2000))}"
    shared = dict.fromkeys(
        ["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], free_address()
    )
    shared |= os.environ | {"JAXBED_PROCESSES": "2"}
    command = ["-m", "jaxbed", "batch", written(tmp_path / "s.toml", text), "--distributed"]
    command += ["--out", tmp_path]
    processes = [spawn(*command, env=shared | {"JAXBED_PROCESS_ID": k}) for k in "01"]
    try:
        wait_until(lambda: list(tmp_path.glob("checkpoints/*.json")), processes[0])
        for process in processes:
            process.terminate()
        assert [process.wait(timeout=20) for process in processes] == [-signal.SIGTERM] * 2
        assert "Running on cpu (2 " in processes[0].stderr.read()
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_sweep_follows_its_data_and_says_when_nothing_ran(is_listed, tmp_path):
    """A number that the model holds is seen. One that it reads as it runs must be listed."""
    read = f"float(np.loadtxt({str(tmp_path / 'k.txt')!r}))"
    forward = (
        f"jb.Simulator(lambda x, d: {read} * x, executor=ThreadPoolExecutor(1))"
        if is_listed
        else f"lambda x, d, k={read}: k * x"
    )
    model = "import numpy as np, jaxbed as jb\nfrom concurrent.futures import ThreadPoolExecutor\n"
    model += f"problem = jb.Problem({forward}, jb.Normal(0, std=1), jb.GaussianNoise(std=1))"
    written(tmp_path / "reader.py", model)
    text = '[model]\nkind = "python"\nfile = "reader.py"\n[batch]\ndesigns = [1]\n'
    path = written(tmp_path / "s.toml", text + ('depends_on = ["*.txt"]' if is_listed else ""))
    for k, word in ((1, "Wrote"), (3, "ran again"), (3, "Nothing ran")):
        written(tmp_path / "k.txt", str(k))
        done = jaxbed("batch", path, "--out", tmp_path / "out", "--json")
        assert json.loads(done.out)["jobs"][0]["eig"] == pytest.approx(0.5 * np.log1p(k**2))
        assert word in done.err
