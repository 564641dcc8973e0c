"""The process around a command: JAX's settings, errors and Ctrl-C."""

import atexit
import gc
import os
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .._base import files
from .._base.text import printable
from . import compiled


def start(out: Path | None, *, distributed: bool = False) -> None:
    """Fails now, rather than after the work, if `out` cannot be written."""
    if out is not None:
        try:
            with tempfile.TemporaryFile(dir=next(p for p in (out, *out.parents) if p.exists())):
                pass
        except OSError as error:
            raise ValueError(
                f"--out {out} cannot be a folder: {error.strerror}. Give another."
            ) from None
    import jax

    compiled.favour_quick_compilation()
    from .._results.accuracy import AccuracyWarning

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    # A command prints the warnings that its result carries.
    warnings.simplefilter("ignore", AccuracyWarning)
    warnings.showwarning = _show_warning
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if cache := compiled.folder():
        jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if distributed:
        _join()
    # Someone who waits for a GPU should learn at once that JAX has fallen back to the CPU.
    if jax.process_index() == 0 and (distributed or sys.stderr.isatty()):
        print(f"Running on {backend()}.", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    print(f"Warning: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def backend() -> str:
    """Such as `gpu (4 × Tesla V100), float32`."""
    import jax

    devices, platform = jax.devices(), jax.default_backend()
    kind = (
        ""
        if platform == "cpu" and len(devices) == 1
        else f" ({len(devices)} × {devices[0].device_kind})"
    )
    return f"{platform}{kind}, {jax.dtypes.canonicalize_dtype(float).name}"


def _join() -> None:
    import jax

    # On CPUs, programs that come from the cache can wait for each other for ever.
    jax.config.update("jax_enable_compilation_cache", False)
    # JAX would catch SIGTERM and carry on, and a scheduler would have to wait and then kill us.
    jax.config.update("jax_enable_preemption_service", False)
    # The collectives library writes to standard output, which is for the answer alone.
    sys.stdout = os.fdopen(os.dup(1), "w", errors="backslashreplace")
    os.dup2(2, 1)
    count, index = (os.environ.get(name) for name in ("JAXBED_PROCESSES", "JAXBED_PROCESS_ID"))
    try:
        jax.distributed.initialize(
            num_processes=int(count) if count else None, process_id=int(index) if index else None
        )
    except ValueError as error:
        raise ValueError(
            "--distributed needs a launcher that JAX knows, such as srun, or the variables "
            f"JAX_COORDINATOR_ADDRESS, JAXBED_PROCESSES and JAXBED_PROCESS_ID. ({error})"
        ) from None


def all_devices() -> Any:
    import jax

    return jax.make_mesh((count,), ("devices",)) if (count := jax.device_count()) > 1 else None


def _interrupted(number: int, frame: Any) -> NoReturn:
    # An exception could be swallowed by an import or by the garbage collector, so leave at once.
    for path in list(files.PARTIAL):
        path.unlink(missing_ok=True)
    show_cursor = b"\x1b[?25h\n" if os.isatty(2) else b""
    os.write(2, show_cursor + b"Interrupted. Finished files and checkpoints are kept.\n")
    os._exit(130)


def describe(error: BaseException) -> str | None:
    """A message if the fault is the input's, and None if it is ours."""
    stack = traceback.walk_tb(error.__traceback__)
    if frames := [(frame, line) for frame, line in stack if files.USER_MODULE in frame.f_globals]:
        frame, line = frames[-1]
        return f"{frame.f_code.co_filename}, line {line}: {type(error).__name__}: {error}"
    if isinstance(error, MemoryError):
        return "Out of memory. Use a smaller table or mesh, or fewer nodes."
    return str(error) if isinstance(error, ValueError | OSError) else None


def guarded(command: Callable[[], Any]) -> None:
    signal.signal(signal.SIGINT, _interrupted)
    # Imports and tracing make many small objects that all stay alive.
    gc.set_threshold(200_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # The collector need not walk through all of JAX once more on the way out.
    atexit.register(gc.freeze)
    try:
        command()
    except Exception as error:
        if (message := describe(error)) is None:
            raise
        print(f"Error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
        sys.exit(2)
