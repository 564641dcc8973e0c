"""What a `Simulator` rests on: its hash, its cache and its workers. Workers import no JAX."""
