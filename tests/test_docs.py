import doctest
import inspect
import re

import matplotlib
import pytest
from commands import ROOT, written
from test_interface import PUBLIC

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


@pytest.mark.parametrize("code", blocks("python", slow=("data.md", "forecasts.md", "search.md")))
def test_python_runs_in_default_precision(code, tmp_path, monkeypatch, single):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code), {"__name__": "page"})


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
