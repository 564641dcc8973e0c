import json
import re
import shutil

import jax
import jax.numpy as jnp
import lowering
import numpy as np
import on_devices
import pytest
from commands import ROOT, free_address, output_of, spawn, written
from oracles import scattered_square

import jaxbed as jb
from jaxbed import fem
from jaxbed._runtime.kernel import Kernel


@pytest.fixture(scope="module")
def alone():
    return on_devices.results(None)


def check(process, alone, share):
    found = json.loads(output_of(process).splitlines()[-1])
    np.testing.assert_allclose(found["values"], alone["values"], atol=1e-10, rtol=0)
    assert found["solves"] == alone["solves"] * share


@pytest.mark.slow
def test_four_devices_match_one(alone):
    check(spawn(on_devices.__file__), alone, 1)


@pytest.mark.slow
def test_within_a_mesh_that_the_caller_has_set(alone):
    check(spawn(on_devices.__file__, "within"), alone, 1)


def test_another_mesh_than_the_one_that_is_set_is_refused(key):
    problem = jb.Problem(lambda x, _: x, jb.Normal(0, std=1), jb.GaussianNoise(std=1))
    first, second = (jax.make_mesh((1,), (name,)) for name in "ab")
    with jax.set_mesh(first), pytest.raises(ValueError, match="another mesh"):
        jb.eig(problem, key=key, devices=second)


@pytest.mark.slow
def test_two_processes_match_one_and_share_the_solves(alone):
    address = free_address()
    processes = [spawn(on_devices.__file__, address, rank) for rank in range(2)]
    try:
        for process in processes:
            check(process, alone, 0.5)
    finally:
        for process in processes:
            process.kill()


def density(means):
    return jb.gmm_logpdf(means + 1, means, jb.GaussianNoise(cov=np.eye(2) + 0.5)).sum()


def solve(mesh, preconditioner="auto"):
    equation = fem.Diffusion(mesh, preconditioner=preconditioner)
    return lambda scale: equation.solve(scale[0, 0], scale[1, 1]).values.sum()


def linearised():
    field = jb.models.RandomField(fem.Mesh(*scattered_square(6)), length=0.5, terms=3)
    problem = jb.models.elliptic(field, fem.Dirichlet(), jb.GaussianNoise(std=0.1), source=1.0)
    return lambda d: jb.eig_objective(problem, key=jax.random.key(0), method="linearised")(d)


def objective(rule):
    problem = jb.models.darcy(cells=8, terms=4)
    return lambda d: jb.eig_objective(
        problem, key=jax.random.key(0), nodes=jb.Sobol(64), rule=rule
    )(d)


@pytest.mark.parametrize(
    "build",
    [
        lambda: density,
        lambda: solve(fem.rectangle(8)),
        lambda: solve(fem.Mesh(*scattered_square(14)), "multigrid"),
        linearised,
        lambda: objective(jb.Paired(128)),
        lambda: objective(jb.Product(16)),
    ],
    ids=["density", "stencil", "multigrid", "direct and linearised", "paired", "product"],
)
def test_cuda_programs_have_no_callback_and_no_rounded_product(build, single):
    program = jax.jit(jax.value_and_grad(build()))
    text = jax.export.export(program, platforms=["cuda"])(jnp.ones((2, 2))).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert not re.search(r"@\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)


@pytest.mark.slow
def test_a_gpus_sizes_take_few_calls_and_give_the_same_answer(key, monkeypatch):
    problem, space = jb.models.darcy(noise_std=1e-3, cells=16), jb.Sensors(3, min_spacing=0.15)
    calls, call = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *given: calls.append(1) or call(*given))
    small = jb.eig(problem, key=key, rtol=1e-3)
    monkeypatch.setenv("JAXBED_BLOCK_MB", "256")
    calls.clear()
    assert jb.eig(problem, key=key, rtol=1e-3).eig == pytest.approx(small.eig, abs=1e-6)
    assert len(calls) <= 150
    calls.clear()
    assert jb.optimize(problem, space, key=key).estimate.eig > 1.95
    assert len(calls) <= 60


@pytest.mark.long
@pytest.mark.parametrize("example", ["aquifer", "pumping_test", "plume"])
def test_every_program_of_an_example_lowers_for_cuda(example, tmp_path):
    """Fewer starts, steps and runs make the same programs. So does the check on a finer mesh."""
    text = (ROOT / "examples" / f"{example}.toml").read_text("utf-8")
    text += "[search]\nstarts = 1\nsteps = 3\nnodes = 64\n"
    text += "[estimate]\nrtol = 0.2\nstd_rtol = 0.5\n"
    text += "check_mesh = false\n" * (example != "pumping_test")
    text += f"max_evaluations = {8000 if example == 'aquifer' else 66}\n"
    shutil.copy(ROOT / "examples" / "aquifer.msh", tmp_path)
    done = output_of(spawn(lowering.__file__, "place", written(tmp_path / "site.toml", text)))
    foreign_calls = json.loads(done.splitlines()[-1])
    assert len(foreign_calls) > 10
    assert not any(foreign_calls)


def test_a_kernel_places_its_arrays_once():
    devices = jax.make_mesh((1,), ("devices",))
    first = Kernel(jnp.add, np.ones(3), devices)
    assert Kernel(jnp.add, first.arrays[0], devices).arrays[0] is first.arrays[0]
    with jax.transfer_guard_host_to_device("disallow"):
        assert first(first.arrays[0]).tolist() == [2, 2, 2]
