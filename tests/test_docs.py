import doctest
import inspect
import re
import socket

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from commands import ROOT, free_address, spawn, wait_until, written
from test_interface import PUBLIC

import jaxbed as jb
from jaxbed._io.parsing import parse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, slow=()):
    found = {
        page.name: re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
        for page in PAGES
    }
    return [
        pytest.param(own, id=name, marks=[pytest.mark.slow] * (name in slow))
        for name, own in found.items()
        if own
    ]


@pytest.mark.parametrize(
    "code", blocks("python", slow=[page.name for page in PAGES[1:] if page.name != "index.md"])
)
def test_python_runs_in_default_precision(code, tmp_path, monkeypatch, single):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code), {"__name__": "page"})


def test_the_method_names_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/method.md").read_text("utf-8"))
    assert len(named) > 30
    assert [name for name in named if not (ROOT / "jaxbed" / name).is_file()] == []


@pytest.mark.parametrize("texts", blocks("toml"))
def test_toml_is_accepted(texts, tmp_path):
    for text in texts:
        assert parse(written(tmp_path / "page.toml", text))[0].model_fields_set


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.name
)
def test_examples_are_accepted(path):
    assert parse(path)[0].model_fields_set


@pytest.mark.parametrize("name", [n for n, value in PUBLIC.items() if not inspect.ismodule(value)])
def test_the_examples_of_the_reference(name, tmp_path, monkeypatch, single):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    (first_lines,) = re.findall(
        "```python\n(.*?)```", (ROOT / "docs/reference.md").read_text(), re.S
    )
    exec(first_lines, names := {})
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


SERVER = """
import functools, math, sys, umbridge
from aiohttp import web

class Decay(umbridge.Model):
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [len(config["times"])]
    def supports_evaluate(self): return True
    def __call__(self, inputs, config):
        size, rate = inputs[0]
        return [[size * math.exp(-rate * time) for time in config["times"]]]

# It would listen on every interface.
web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Decay("forward")], int(sys.argv[1]))
"""


@pytest.mark.slow
def test_the_manuals_um_bridge_model():
    (code,) = re.findall("```py\n(.*?)```", (ROOT / "docs/slow-models.md").read_text(), re.S)
    host, port = free_address().split(":")

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    server, names = spawn("-c", SERVER, port), {}
    try:
        wait_until(is_listening, server)
        exec(code.replace("4242", port), names)
    finally:
        server.kill()
        server.communicate()
    found, remote = names["found"], names["problem"]
    local = jb.Problem(lambda x, t: x[0] * jnp.exp(-x[1] * t), remote.prior, remote.noise)
    assert found.method == "emulator"
    assert found.lower <= jb.eig(local, [0.5, 2.0, 5.0], key=jax.random.key(0)).eig <= found.upper
