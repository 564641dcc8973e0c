"""The hash under which `runs-v1` caches keep their runs. It must never change."""

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, PurePath, range, np.generic)
_MOVED = (
    ("jaxbed._problem.priors.posterior", "jaxbed._problem.posterior"),
    ("jaxbed._problem.priors.", "jaxbed._problem.priors"),
    ("jaxbed._problem.likelihoods.", "jaxbed._problem.noise"),
)
_INSTALLED = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib"))


def fingerprint_v1(value: Any) -> str:
    """The same in every process for the same code and values. Installed libraries count by name."""
    digest = hashlib.sha256()
    for piece in _pieces(value, {}, ()):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def _is_installed(module: str | None) -> bool:
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    if path is None:
        return module in sys.builtin_module_names
    return path.startswith(_INSTALLED) or (module or "").partition(".")[0] == "jaxbed"


def _names(code: types.CodeType) -> list[str]:
    inner = (name for c in code.co_consts if isinstance(c, types.CodeType) for name in _names(c))
    return sorted({*code.co_names, *inner})


def _pieces(value: Any, seen: dict[int, Any], used: tuple[str, ...]) -> Iterator[bytes]:
    """`used` are the names that the enclosing function mentions, to look up in a module."""
    if isinstance(value, _PLAIN):
        yield repr(value).encode()
        return
    if hasattr(type(value), "__array__") and (array := np.asarray(value)).dtype.kind != "O":
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
        return
    yield type(value).__qualname__.encode()
    if id(value) in seen and not isinstance(value, tuple | types.ModuleType):
        return
    seen[id(value)] = value
    if isinstance(value, types.FunctionType):
        used = tuple(_names(value.__code__))
    for part in _parts(value, used):
        yield from _pieces(part, seen, () if isinstance(value, types.ModuleType) else used)


def _parts(value: Any, used: tuple[str, ...]) -> Any:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint_v1, value))
    if hasattr(type(value), "__array__"):
        return [np.asarray(value).tolist()]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod | property):
        return [getattr(value, "__func__", None), getattr(value, "fget", None)]
    if isinstance(value, types.ModuleType):
        own = () if _is_installed(value.__name__) else used
        return [value.__name__, *(vars(value).get(name) for name in own)]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        if _is_installed(value.__globals__.get("__name__")):
            return [value.__module__, value.__qualname__, value.__code__, *cells]
        scope = [value.__globals__.get(name) for name in used]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *scope]
    if isinstance(value, type):
        if _is_installed(value.__module__):
            return [_stored_name(value.__module__), value.__qualname__]
        members = [member for name, member in vars(value).items() if not _is_bookkeeping(name)]
        return [*members, *value.__bases__]
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    name = getattr(value, "__name__", None)
    return [type(value), name, getattr(value, "__dict__", None), *slots]


def _stored_name(module: str) -> str:
    """Our own classes count by the module that `runs-v1` caches know them by."""
    return next((old for new, old in _MOVED if module.startswith(new)), module)


def _is_bookkeeping(name: str) -> bool:
    return name.startswith("_abc") or (
        name.startswith("__") and name not in ("__call__", "__init__")
    )
