"""Running the command line, in this process or in a new one."""

import contextlib
import io
import json
import signal
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from jaxbed._cli.main import main

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
SMALL_DARCY = """
[model]
kind = "darcy"
cells = 8
terms = 4
[noise]
std = 2e-3
[search]
starts = 2
steps = 12
nodes = 128
"""


class Done(NamedTuple):
    code: int
    out: str
    err: str


def jaxbed(*arguments):
    out, err, handler = io.StringIO(), io.StringIO(), signal.getsignal(signal.SIGINT)
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
        mock.patch.object(sys, "argv", ["jaxbed", *map(str, arguments)]),
    ):
        try:
            main()
        except SystemExit as stop:
            return Done(stop.code or 0, out.getvalue(), err.getvalue())
        finally:
            signal.signal(signal.SIGINT, handler)
    raise AssertionError("a command must end with an exit code")


def answer(*arguments):
    done = jaxbed(*arguments, "--json")
    assert done.code == 0, done.err
    return json.loads(done.out)


def refusal(*arguments):
    done = jaxbed(*arguments)
    assert (done.code, done.out) == (2, ""), done
    return done.err


def spawn(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, **options)


def output_of(process):
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def written(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
