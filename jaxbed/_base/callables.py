"""A base for modules that users hand to JAX as functions."""

import equinox as eqx


class ByIdentity(eqx.Module):
    """`jax.jit` hashes its function, and arrays have no hash, so these hash as functions do."""

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other
