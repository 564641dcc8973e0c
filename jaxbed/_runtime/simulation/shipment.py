"""A simulator on its way to a worker, with the code and the values that were hashed.

A worker that imported the user's files would run them as they are by then, and without what the
script has set since. So the user's functions, classes and modules go by value. What cannot be
copied goes by name, and the worker then checks the hash of what it has imported.
"""

import contextlib
import copy
import dataclasses
import functools
import io
import sys
import threading
import types
import uuid
import weakref
from collections.abc import Callable, Iterator
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from .cache import store
from .fingerprint import Fingerprint, fingerprint, is_installed

_CACHED_FUNCTION = type(functools.cache(len))
_LOCKS = type(threading.Lock()), type(threading.RLock())
# A thread, or a worker inside this process, takes the function itself.
_AT_HOME: weakref.WeakValueDictionary[str, "Shipment"] = weakref.WeakValueDictionary()
# cloudpickle has one list of the modules that go by value.
_PACKING = threading.Lock()


class NotDelivered(Exception):
    """The worker does not have the simulator that was hashed."""


class RunRaised(Exception):
    """The text of the simulator's own error, whose class the other process may not know."""


@dataclasses.dataclass(frozen=True)
class _Globals:
    """Stands for a module's own dictionary, so that its functions go on sharing that with it."""

    module: types.ModuleType

    def __reduce__(self) -> Any:
        return vars, (self.module,)


def _new_lock(is_reentrant: bool) -> Any:
    return threading.RLock() if is_reentrant else threading.Lock()


def _cached(function: Callable, options: dict[str, Any]) -> Callable:
    return functools.lru_cache(**options)(function)


class _ByValue(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, modules: list[types.ModuleType]) -> None:
        super().__init__(file)
        self.modules = modules
        self.globals_ref.update({id(vars(module)): _Globals(module) for module in modules})

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType) and value in self.modules:
            return types.ModuleType, (value.__name__,)
        if isinstance(value, _CACHED_FUNCTION) and not is_installed(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) in _LOCKS:
            return _new_lock, (type(value) is _LOCKS[1],)
        return super().reducer_override(value)


@contextlib.contextmanager
def _by_value(modules: list[types.ModuleType]) -> Iterator[None]:
    with _PACKING:
        before = cloudpickle.list_registry_pickle_by_value()
        added = [m for m in modules if m.__name__ in sys.modules and m.__name__ not in before]
        added = list({module.__name__: module for module in added}.values())
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


@dataclasses.dataclass(frozen=True)
class Parcel:
    """It travels between the processes of one run, and is never stored."""

    content: bytes
    # What the worker must find if the content is names; None if it is values.
    digest: str | None
    # The caller's precision, if the simulator uses JAX.
    is_double: bool | None


def _precision(is_double: bool | None) -> Any:
    if is_double is None:
        return contextlib.nullcontext()
    import jax

    return jax.enable_x64(is_double)


@functools.lru_cache(maxsize=1)
def _opened(parcel: Parcel) -> tuple[Callable, Any]:
    try:
        unpacked = cloudpickle.loads(parcel.content)
    # Importing the user's file, or rebuilding an object, may raise anything.
    except Exception as error:
        raise NotDelivered(f"{type(error).__name__}: {error}") from error
    if parcel.digest is not None:
        if fingerprint(unpacked).digest != parcel.digest:
            raise NotDelivered("its file or one of its values differs from the caller's")
        return unpacked
    modules, attributes, imported, work = unpacked
    for module, own in zip(modules, attributes, strict=True):
        vars(module).update(own)
        if module.__name__ in imported:
            sys.modules[module.__name__] = module
    return work


def _simulate(function: Callable, design: Any, x: np.ndarray, path: Path | None) -> np.ndarray:
    """The worker stores the result before anything can lose it."""
    try:
        outputs = evaluate(function, x, design)
    except (Exception, SystemExit) as error:
        raise RunRaised(f"{type(error).__name__}: {error}") from error
    store(path, outputs)
    return outputs


def evaluate(function: Callable, x: np.ndarray, design: Any) -> np.ndarray:
    """On copies, and as a copy: a simulator may write into its arguments, or reuse its result."""
    outputs = np.ma.asanyarray(function(x.copy(), copy.deepcopy(design)))
    if outputs.dtype.kind == "c":
        raise TypeError("the outputs are complex; return real and imaginary parts")
    return np.array(outputs.astype(float).filled(np.nan)).ravel()


def run_parcel(parcel: Parcel, x: np.ndarray, path: Path | None, loose: Any = None) -> np.ndarray:
    """`loose` is a design that travels beside the parcel."""
    with _precision(parcel.is_double):
        function, design = _opened(parcel)
        return _simulate(function, design if loose is None else loose, x, path)


def _is_numbers(design: Any) -> bool:
    if type(design) is dict:
        return all(type(name) is str and _is_numbers(part) for name, part in design.items())
    if type(design) in (list, tuple):
        return all(map(_is_numbers, design))
    return type(design) in (int, float) or (type(design) is np.ndarray and design.dtype != object)


class Shipment:
    """Call it with x and the path of its run. It is packed only if it has to leave the process."""

    def __init__(self, function: Callable, design: Any, is_double: bool) -> None:
        self.work = function, design
        self.found: Fingerprint = fingerprint(self.work)
        self.is_double = is_double if self.found.uses_jax else None
        self._token = uuid.uuid4().hex
        _AT_HOME[self._token] = self

    def __call__(self, x: np.ndarray, path: Path | None) -> np.ndarray:
        with _precision(self.is_double):
            return _simulate(*self.work, x, path)

    def without_numbers(self) -> tuple[Parcel, Any]:
        """A design of plain numbers stays loose, so that the same workers serve the next one."""
        function, design = self.work
        if not _is_numbers(design):
            return self.parcel, None
        return Shipment(function, None, bool(self.is_double)).parcel, design

    def __reduce__(self) -> Any:
        return _arrived, (self._token, self.parcel)

    def _values(self) -> bytes:
        modules, buffer = list(self.found.modules), io.BytesIO()
        attributes = [
            {
                name: vars(module)[name]
                for name in (*sorted(own), "__file__", "__package__")
                if name in vars(module)
            }
            | ({"__path__": list(module.__path__)} if "__path__" in vars(module) else {})
            for module, own in self.found.modules.items()
        ]
        with _by_value(modules):
            _ByValue(buffer, modules).dump(
                (modules, attributes, sorted(self.found.imported), self.work)
            )
        return buffer.getvalue()

    @functools.cached_property
    def parcel(self) -> Parcel:
        cause = "it uses a compiled module of yours"
        # An object refuses to be copied with an error of its own choice.
        try:
            if not self.found.has_extension:
                return Parcel(self._values(), None, self.is_double)
        except Exception as error:
            cause = str(error)
        try:
            return Parcel(bytes(ForkingPickler.dumps(self.work)), self.found.digest, self.is_double)
        except Exception:
            raise NotDelivered(cause) from None


def _arrived(token: str, parcel: Parcel) -> Callable[[np.ndarray, Path | None], np.ndarray]:
    return _AT_HOME.get(token) or functools.partial(run_parcel, parcel)
