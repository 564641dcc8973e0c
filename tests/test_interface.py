import ast
import inspect
import re

import pytest
import typer
from commands import ROOT, SAMPLES, output_of, spawn

import jaxbed as jb
from jaxbed._cli.main import app

# The order is that of the table in the docs.
LAYERS = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jb, jb.fem, jb.models, jb.plot)
    for name in module.__all__
}


def signature(function):
    bare = inspect.Parameter.empty
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([one.replace(annotation=bare) for one in parameters]))


def interface():
    for name, value in PUBLIC.items():
        if inspect.isfunction(value):
            yield name + signature(value)
        elif inspect.isclass(value) and not issubclass(value, Warning):
            yield name + signature(value.__new__ if issubclass(value, tuple) else value.__init__)
            for key, method in inspect.getmembers(value, inspect.isfunction):
                if not key.startswith("_") or key == "__call__":
                    yield f"{name}.{key}{signature(method)}"
        else:
            yield name
    for name, command in typer.main.get_command(app).commands.items():
        for flag in command.params:
            yield f"jaxbed {name} {' '.join(flag.opts)} = {flag.default}"


def test_signatures_and_flags_are_pinned():
    assert list(interface()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()


@pytest.mark.parametrize("release", ["interface.txt", "interface-2.txt"])
def test_every_released_call_still_works(release):
    """A released signature may only have gained arguments at its end, each with a default."""
    today = list(interface())
    # The one default that was corrected: it missed Theis's drawdown by 5%.
    released = (SAMPLES / release).read_text().replace("growth=0.25)", "growth=None)")
    for line in released.splitlines():
        longer = re.escape(line.removesuffix(")")) + r"(, \*)?(, \w+=[^,]+)+\)"
        assert line in today or any(re.fullmatch(longer, other) for other in today), line


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text().splitlines()
    for name, value in PUBLIC.items():
        if inspect.ismodule(value):
            continue
        assert f"::: {name}" in reference
        assert "Examples:" in value.__doc__, name
        assert not inspect.isfunction(value) or "Returns:" in value.__doc__ or value is jb.save, (
            name
        )
        for argument in () if value is jb.AccuracyWarning else inspect.signature(value).parameters:
            assert re.search(rf"^ +\*?{argument}: ", value.__doc__, re.M), (name, argument)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = {
        "fem": ["_sparse", "_base"],
        "_emulator": ["_base"],
        "_entropy": ["_nodes", "_problem", "_base"],
    }
    below = {*allowed.get(layer, LAYERS[LAYERS.index(layer) + 1 :]), "__version__"}
    paths = list((ROOT / "jaxbed" / layer).rglob("*.py"))
    assert paths
    assert {path.parent.name for path in ROOT.glob("jaxbed/*/__init__.py")} == set(LAYERS)
    for path in paths:
        depth = len(path.relative_to(ROOT / "jaxbed").parts)
        assert not re.search(r"jax\._src|(from|import) jaxbed|import pickle", path.read_text())
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                used = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                assert set(used) <= below, (path.name, used)


def test_only_the_likelihood_and_the_mixture_know_how_noise_is_stored():
    inside = re.compile(r"(noise|likelihood)\.(std|cov|relative|_root)\b")
    for layer in ("_select", "_search", "_estimate", "_bounds", "_runtime", "models"):
        for path in (ROOT / "jaxbed" / layer).rglob("*.py"):
            assert not inside.search(path.read_text()), path


def test_import_has_no_side_effects():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxbed
[getattr(jaxbed, name) for name in jaxbed.__all__ if name != "plot"]
assert dict(jax.config.values) == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
heavy = {"matplotlib", "pandas", "pyarrow", "openpyxl", "meshio"}
print(jax.device_count(), heavy & set(sys.modules))
"""
    assert output_of(spawn("-c", code)).split() == ["3", "set()"]


def test_help_does_not_import_jax():
    process = spawn("-X", "importtime", "-m", "jaxbed", "--help")
    out, imports = process.communicate(timeout=60)
    assert "place" in out
    assert "typer" in imports
    assert not re.search(r"\| +(jax|numpy)\b", imports)
