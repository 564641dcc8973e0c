"""Runs a command with an accelerator's sizes, and lowers each program that it calls for CUDA."""

import atexit
import functools
import json
import re
import sys

import jax

_JIT, LOWERED = jax.jit, []


def host_calls_on_cuda(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return re.findall(r"@\w*callback|@lapack\w*|stablehlo\.[io]\w+feed", text)


class Lowering:
    def __init__(self, function, **options):
        self.jitted, self.seen = _JIT(function, **options), set()
        functools.update_wrapper(self, function)

    def __getattr__(self, name):
        return getattr(self.jitted, name)

    def __call__(self, *arguments, **named):
        found = self.jitted(*arguments, **named)
        if not any(isinstance(own, jax.core.Tracer) for own in jax.tree.leaves(found)):
            traced = self.jitted.trace(*arguments, **named)
            if (program := traced.jaxpr) not in self.seen:
                self.seen.add(program)
                LOWERED.append(host_calls_on_cuda(traced))
        return found


if __name__ == "__main__":
    jax.jit, jax.default_backend = Lowering, lambda: "gpu"
    atexit.register(lambda: print(json.dumps(LOWERED), file=sys.__stdout__))
    from jaxbed._cli.main import main

    main()
