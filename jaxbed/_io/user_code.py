"""The Python files that a problem file names. Importing one runs it."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from .._base.files import USER_MODULE, check_file
from .._problem.problem import Problem


def import_file(path: Path) -> ModuleType:
    check_file(path, 2**24)
    # Under its own name, worker processes can import it too.
    label = f"_jaxbed_{path.stem}" if path.stem in sys.modules else path.stem
    found = importlib.util.spec_from_file_location(label, path)
    if found is None or found.loader is None:
        raise ValueError(f"{path} is not a Python file. Name one that ends in .py.")
    module = sys.modules[label] = importlib.util.module_from_spec(found)
    setattr(module, USER_MODULE, True)
    sys.path.append(str(path.parent.resolve()))
    try:
        found.loader.exec_module(module)
    except SyntaxError as error:
        raise ValueError(f"{path} is not valid Python: {error}.") from None
    return module


def problem_in(module: ModuleType, name: str) -> Problem:
    if not isinstance(problem := getattr(module, name, None), Problem):
        others = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        hint = f"Set name = {others[0]!r} in [model]." if others else "Define one at its top level."
        raise ValueError(f"{module.__file__} has no jaxbed.Problem named {name!r}. {hint}")
    return problem
