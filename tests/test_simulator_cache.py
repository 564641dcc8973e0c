"""An edit that changes a simulator's output is never served from the cache."""

import hashlib
import importlib
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from commands import output_of, spawn, written
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxbed as jb
from jaxbed._runtime.simulation.fingerprint import fingerprint
from jaxbed._runtime.simulation.fingerprint_v1 import fingerprint_v1

IMPORTS = (
    "import collections, dataclasses, datetime, decimal, enum, functools, re\nimport numpy as np\n"
)
# Each defines `get()`, which returns the number that stands for NUMBER.
HOLDERS = [
    "K = NUMBER\ndef get(): return K",
    "def get(k=NUMBER): return k",
    "K = np.full(2000, 1.0); K[1000] = NUMBER\ndef get(): return K[1000]",
    "K = datetime.timedelta(days=NUMBER)\ndef get(): return K.days",
    "K = decimal.Decimal(NUMBER)\ndef get(): return float(K)",
    "K = re.compile('NUMBER')\ndef get(): return int(K.pattern)",
    "K = collections.deque([NUMBER])\ndef get(): return K[0]",
    "K = collections.defaultdict(lambda: NUMBER)\ndef get(): return K.default_factory()",
    "K = np.ma.masked_array(np.ones(4), np.arange(4) >= NUMBER)\ndef get(): return K.sum()",
    "class K(enum.Enum): a = NUMBER\ndef get(): return K.a.value",
    "@dataclasses.dataclass\nclass K:\n def __post_init__(s): s.k = NUMBER\ndef get(): return "
    "K().k",
    "class K:\n def __len__(s): return NUMBER\ndef get(): return len(K())",
    "class K:\n @functools.cached_property\n def k(s): return NUMBER\ndef get(): return K().k",
    "class K(dict): pass\nk = K(); k.k = NUMBER\ndef get(): return k.k",
    "@functools.cache\ndef get(): return NUMBER",
    "def get(): return get.k\nget.k = NUMBER",
    "get = {'k': NUMBER}.copy\nget = functools.partial(lambda g: g()['k'], get)",
    "a, b = [2], [3]\nK = [a, b, {2: a, 3: b}[NUMBER]]\ndef get(): return K[2][0]",
    "K = NUMBER\ndef get(): return globals()['K']",
]
# Each defines `value()`, by way of that `get`.
ROUTES = [
    "from own.held import get as value",
    "import own.held\ndef value(): return own.held.get()",
    "def value():\n from own import held\n return held.get()",
    "def value():\n from .held import get\n return get()",
    "from own import held\ndef ask(m): return m.get()\ndef value(): return ask(held)",
    "from own import held\ndef value(): return getattr(held, 'g' + str('et'))()",
    "from own import held\nclass V:\n m = held\n def __call__(s): return s.m.get()\nvalue = V()",
]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the user's package, and imports its simulator afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own").mkdir()

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "own"]:
            del sys.modules[name]

    def loaded(holder, route, number):
        written(tmp_path / "own" / "held.py", IMPORTS + holder.replace("NUMBER", str(number)))
        written(tmp_path / "own" / "model.py", f"{route}\ndef simulate(x, d): return value() * x")
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("own.model").simulate

    yield loaded
    forget()


def run(function, cache, points=((1.0,),)):
    with ThreadPoolExecutor(1) as pool:
        return jb.Simulator(function, executor=pool, cache=cache).run(points)[0, 0]


def served(function, cache):
    """An executor that cannot run anything shows that the answer comes from the files."""
    return jb.Simulator(function, executor=object(), cache=cache).run([[1.0]]).item()


@settings(max_examples=133, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(HOLDERS), st.sampled_from(ROUTES))
def test_any_edit_by_any_route(load, tmp_path, holder, route):
    with warnings.catch_warnings(action="error"):
        assert [run(load(holder, route, number), tmp_path) for number in (2, 3)] == [2, 3]
        assert served(load(holder, route, 2), tmp_path) == 2


@pytest.mark.slow
def test_every_kind_reaches_a_worker_by_value(load, tmp_path):
    for k, holder in enumerate(HOLDERS):
        simulate = load(holder, ROUTES[k % len(ROUTES)], 2)
        fingerprint(simulate)  # this imports what the function would
        written(tmp_path / "own" / "held.py", "def get(): return 300")
        assert jb.Simulator(simulate).run([[1.0]]) == 2, holder


def test_the_hash_is_the_same_in_another_process(load, tmp_path):
    holder = "\n".join(
        text.replace("K", f"K{k}") + f"\nget{k} = get" for k, text in enumerate(HOLDERS[:-1])
    )
    holder += "\nWORDS = {'a', 'b', 'c', 'd'}"
    here = fingerprint(load(holder, ROUTES[-2], 2)).digest
    code = "from own.model import simulate; from jaxbed._runtime.simulation.fingerprint import *"
    assert (
        output_of(
            spawn("-B", "-c", f"{code}; print(fingerprint(simulate).digest)", cwd=tmp_path)
        ).strip()
        == here
    )


@pytest.mark.parametrize(
    ("holder", "spot"),
    [
        ("K = (NUMBER for _ in range(9))\ndef get(): return next(K)", "generator"),
        ("def get(): return np.loadtxt(['NUMBER'])", "loadtxt"),
    ],
)
def test_what_the_hash_cannot_see_is_said(holder, spot, load, tmp_path):
    with pytest.warns(UserWarning, match=f"{spot}.*version="):
        run(load(holder, ROUTES[0], 2), tmp_path)


def store_as_v1(function, cache, value):
    key = fingerprint_v1((function, "", None)).encode() + np.ones(1).tobytes()
    (cache / "runs-v1").mkdir(exist_ok=True)
    np.save(cache / "runs-v1" / hashlib.sha256(key).hexdigest(), [float(value)])


def test_older_runs_are_served_without_a_run_where_their_hash_saw_all(load, tmp_path):
    store_as_v1(
        load(HOLDERS[0], "from own import held\ndef value(): return held.get()", 2), tmp_path, 7
    )
    assert served(sys.modules["own.model"].simulate, tmp_path) == 7


@pytest.mark.parametrize("first", [2, 3])
def test_older_runs_are_never_served_to_an_edit_that_their_hash_missed(first, load, tmp_path):
    store_as_v1(load(HOLDERS[3], ROUTES[0], 2), tmp_path, 2)
    for number in (first, 3):
        assert run(load(HOLDERS[3], ROUTES[0], number), tmp_path) == number
    if first == 2:
        assert served(load(HOLDERS[3], ROUTES[0], 2), tmp_path) == 2
