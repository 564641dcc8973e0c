"""A hash of a function with all the code and values that it can reach.

Installed libraries count by name. The user's functions and classes count by their code, the
user's modules by each attribute whose name any of that code mentions, and other objects by what
they would hand to a copy of themselves.
"""

import concurrent.futures
import contextlib
import copyreg
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib.machinery
import importlib.util
import io
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
_STANDARD_LIBRARY = sysconfig.get_paths()["stdlib"]
_OF_JAX = {
    "jax",
    "jaxlib",
    "jaxbed",
    "equinox",
    "diffrax",
    "lineax",
    "optimistix",
    "flax",
    "numpyro",
}
# These cannot be copied, and say nothing of a model.
_BESIDE_THE_POINT = (
    type(threading.Lock()),
    type(threading.RLock()),
    threading.local,
    concurrent.futures.Executor,
    types.MemberDescriptorType,
    types.GetSetDescriptorType,
)
# Code that mentions one of these may reach any attribute of a module, or any of its own globals.
_ANY_ATTRIBUTE, _ANY_GLOBAL = (
    {"getattr", "attrgetter", "vars", "__dict__"},
    {"globals", "eval", "exec"},
)
# Code that mentions one of these takes something in from outside Python.
_FROM_OUTSIDE = {
    *("loadtxt", "genfromtxt", "fromfile", "load", "loadmat", "read", "readline", "readlines"),
    *("read_text", "read_bytes", "read_csv", "read_excel", "read_parquet", "open_dataset"),
    *("subprocess", "Popen", "check_output", "check_call", "system", "environ", "getenv"),
    *("import_module", "__import__"),
}
# What `runs-v1` did not see of a class changes no output if it is one of these.
_USUAL_METHODS = {
    "__init__",
    "__call__",
    "__repr__",
    "__eq__",
    "__hash__",
    "__setattr__",
    "__delattr__",
}


def _is_installed_at(path: str | None) -> bool:
    if path in (None, "built-in", "frozen"):
        return True
    return str(path).startswith(_STANDARD_LIBRARY) or bool(
        {"site-packages", "dist-packages"} & set(Path(str(path)).parts)
    )


def is_installed(name: str | None) -> bool:
    """Whether a module is a library's, and not the user's own."""
    module = sys.modules.get(name or "")
    if module is None or name in ("__main__", "__mp_main__"):
        return False
    if module.__name__.partition(".")[0] == "jaxbed":
        return True
    if (path := vars(module).get("__file__")) is None:
        folders = list(vars(module).get("__path__", ()))
        return _is_installed_at(folders[0]) if folders else vars(module).get("__spec__") is not None
    return _is_installed_at(path)


def _library_name(value: Any) -> str | None:
    """Of something that a library offers under that name."""
    with contextlib.suppress(Exception):  # a proxy may raise anything
        module, name = value.__module__, getattr(value, "__qualname__", None) or value.__name__
        if (
            is_installed(module)
            and functools.reduce(getattr, name.split("."), sys.modules[module]) is value
        ):
            return f"{module}.{name}"
    return None


def _place_in_a_set(item: Any) -> str:
    """An order that is the same in every process, as far as the item has a name or a value."""
    if isinstance(item, tuple):
        return repr([_place_in_a_set(part) for part in item])
    has_value = isinstance(item, (*_PLAIN, PurePath, np.generic, enum.Enum))
    return repr(item) if has_value else str(getattr(item, "__qualname__", type(item).__qualname__))


def _all_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _all_code(inner)


def _imports(code: types.CodeType) -> Iterator[tuple[str, tuple[str, ...], int]]:
    """The name, the names after `from`, and the level of each import statement."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for k, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            yield step.argval, steps[k - 1].argval or (), steps[k - 2].argval


@dataclasses.dataclass
class Fingerprint:
    """The same in every process for the same code and values."""

    digest: str = ""
    # What the hash cannot see into.
    blind_spots: list[str] = dataclasses.field(default_factory=list)
    # The user's modules that hold what was hashed, each with the attributes that were.
    modules: dict[types.ModuleType, set[str]] = dataclasses.field(default_factory=dict)
    # The names of those that are imported while the function runs.
    imported: set[str] = dataclasses.field(default_factory=set)
    has_extension: bool = False
    uses_jax: bool = False
    # Whether it saw a kind of thing that the hash of `runs-v1` passes over.
    is_beyond_v1: bool = False


class _Walk:
    def __init__(self) -> None:
        self.found, self.hash = Fingerprint(), hashlib.sha256()
        # Objects are held, so that no other gets their id.
        self.seen: dict[int, tuple[int, Any]] = {}
        self.names: set[str] = set()
        self.reached: list[types.ModuleType] = []
        # The attributes of modules that a function reads by naming both.
        self.read_directly: set[tuple[types.ModuleType, str]] = set()

    def add(self, root: Any) -> None:
        stack = [root]
        while stack:
            piece, parts = self._visit(stack.pop())
            self.hash.update(b"%d %d " % (len(piece), len(parts)))
            self.hash.update(piece)
            stack += reversed(parts)

    def add_attributes(self) -> None:
        """Each may bring further names and further modules."""
        while wanted := [
            (module, name)
            for module in self.reached
            for name in sorted(vars(module))
            if name not in self.found.modules[module] and not name.startswith("__")
            if name in self.names or self.names & (_ANY_ATTRIBUTE | _ANY_GLOBAL)
        ]:
            for module, name in wanted:
                self.found.modules[module].add(name)
                self.add((self.reached.index(module), name, vars(module)[name]))
        self.found.is_beyond_v1 |= any(
            (module, name) not in self.read_directly
            for module in self.reached
            for name in self.found.modules[module]
        )

    def _visit(self, value: Any) -> tuple[bytes, list[Any]]:
        """What an object adds itself, and the objects that it holds."""
        kind = type(value)
        if kind in _PLAIN or isinstance(value, PurePath | np.generic):
            return (hex(value) if kind is int else repr(value)).encode(), []
        if kind is tuple:
            return b"tuple", list(value)
        if kind is types.CodeType:
            counts = (value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount)
            names = [value.co_names, value.co_varnames, value.co_freevars]
            return value.co_code + value.co_exceptiontable, [counts, *names, *value.co_consts]
        if id(value) in self.seen:
            return b"again %d" % self.seen[id(value)][0], []
        self.seen[id(value)] = len(self.seen), value
        self._note_library(kind.__module__)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if name := _library_name(value):
            self._note_library(name)
            return name.encode(), []
        if kind is np.ndarray and not value.dtype.hasobject:
            return f"{value.dtype}{value.shape}".encode() + hashlib.sha256(
                value.tobytes()
            ).digest(), []
        return kind.__qualname__.encode(), self._parts(value)

    def _note_library(self, name: Any) -> None:
        if str(name).partition(".")[0] in _OF_JAX:
            self.found.uses_jax = self.found.is_beyond_v1 = True

    def _note_owner(self, name: str | None) -> None:
        if (module := sys.modules.get(name or "")) and not is_installed(name):
            self.found.modules.setdefault(module, set())
            path = str(vars(module).get("__file__"))
            if path.endswith(tuple(importlib.machinery.EXTENSION_SUFFIXES)):
                self.found.has_extension = self.found.is_beyond_v1 = True
                self.hash.update(hashlib.sha256(Path(path).read_bytes()).digest())

    def _module(self, module: types.ModuleType) -> tuple[bytes, list[Any]]:
        if sys.modules.get(module.__name__) is module and is_installed(module.__name__):
            self._note_library(module.__name__)
            return module.__name__.encode(), []
        self._note_owner(module.__name__)
        self.found.modules.setdefault(module, set())
        self.reached.append(module)
        return b"module", []

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind is list:
            return list(value)
        if kind in (dict, types.MappingProxyType):
            return [part for item in list(value.items()) for part in item]
        if isinstance(value, set | frozenset):
            return sorted(value, key=_place_in_a_set)
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if kind is types.MethodType:
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, _BESIDE_THE_POINT) or (
            isinstance(value, io.IOBase) and not value.closed and value.writable()
        ):
            return []
        if (jax := sys.modules.get("jax")) and isinstance(value, jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            return [np.asarray(jax.random.key_data(value) if is_key else value)]
        # A library's wrapper, such as `jax.jit` or `functools.cache`, keeps state of its own.
        if (is_installed(kind.__module__) and callable(value)) or kind is classmethod:
            with contextlib.suppress(AttributeError):
                return [value.__wrapped__]
        return self._state(value)

    def _function(self, function: types.FunctionType) -> list[Any]:
        cells = [
            cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()
        ]
        own = [function.__code__, function.__defaults__, function.__kwdefaults__, *cells]
        scope, module = function.__globals__, function.__globals__.get("__name__")
        if is_installed(module):
            self._note_library(module)
            return own
        self._note_owner(module)
        codes = list(_all_code(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        self.names.update(names)
        used = [(name, scope[name]) for name in names if name in scope and name != "__name__"]
        for held in (sys.modules.get(module or ""), *cells, *(value for _, value in used)):
            if isinstance(held, types.ModuleType):
                self.read_directly |= {(held, name) for name in names}
        if outside := sorted(_FROM_OUTSIDE.intersection(names)):
            self.found.blind_spots.append(f"what {function.__name__} gets by `{outside[0]}`")
        own += [self._imported(scope, *statement) for code in codes for statement in _imports(code)]
        if _ANY_GLOBAL.intersection(names):
            own.append(sys.modules.get(module or ""))
        self.found.is_beyond_v1 |= bool(set(vars(function)) - {"__wrapped__"})
        return [*own, vars(function), *used]

    def _imported(
        self, scope: dict[str, Any], name: str, names: tuple[str, ...], level: int
    ) -> Any:
        """An import inside a function is made now, if it is of the user's own code."""
        try:
            whole = importlib.util.resolve_name("." * level + name, scope.get("__package__"))
            if (top := whole.partition(".")[0]) in sys.modules:
                is_own = not is_installed(top)
            else:
                spec = importlib.util.find_spec(top)
                places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
                is_own = top != "jaxbed" and not all(map(_is_installed_at, places))
            if not is_own:
                self._note_library(top)
                return None
            __import__(name, scope, None, names, level)
        # The function may never reach that import, or may catch its failure.
        except Exception:
            self.found.blind_spots.append(f"the module {name}")
            return None
        parts = whole.split(".")
        chain = [".".join(parts[: k + 1]) for k in range(len(parts))]
        self.names.update(parts)
        self.found.imported.update(chain)
        self.found.is_beyond_v1 = True
        return tuple(sys.modules[one] for one in chain)

    def _class(self, kind: type) -> list[Any]:
        if is_installed(kind.__module__):
            return [kind.__module__, kind.__qualname__]
        self._note_owner(kind.__module__)
        members = []
        for name, member in sorted(vars(kind).items()):
            is_method = isinstance(member, types.FunctionType | staticmethod | classmethod)
            if name.startswith("__") and is_method:
                self.found.is_beyond_v1 |= name not in _USUAL_METHODS
            if is_method or not name.startswith(("__", "_abc_")):
                members.append((name, member))
        return [kind.__qualname__, type(kind), kind.__bases__, *members]

    def _state(self, value: Any) -> list[Any]:
        kind, attributes = type(value), getattr(value, "__dict__", None)
        try:
            reducer = copyreg.dispatch_table.get(kind)
            recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        # An object refuses to be copied with an error of its own choice.
        except Exception:
            self.found.blind_spots.append(f"an object of type {kind.__qualname__}")
            return [kind, attributes]
        if isinstance(recipe, str):
            return [recipe]
        build, arguments = recipe[:2]
        state, *items = (*recipe[2:], None, None, None)[:3]
        is_plain = len(arguments) == 1 and arguments[0] is kind
        is_plain = is_plain and (state is None or type(state) is dict) and not any(items)
        self.found.is_beyond_v1 |= not (is_plain or kind is functools.partial)
        # The user's own class may leave attributes out of a copy, and still use them.
        own = None if is_installed(kind.__module__) else attributes
        return [kind, build, arguments, state, *(tuple(part or ()) for part in items), own]


def fingerprint(value: Any) -> Fingerprint:
    walk = _Walk()
    walk.add(value)
    walk.add_attributes()
    return dataclasses.replace(walk.found, digest=walk.hash.hexdigest())
