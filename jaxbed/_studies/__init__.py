"""Adaptive studies: each measurement is chosen after the last has been seen."""
