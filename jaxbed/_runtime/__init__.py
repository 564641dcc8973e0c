"""Batching, sharding, executors and progress."""
