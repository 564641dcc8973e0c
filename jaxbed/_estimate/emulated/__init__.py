"""Answers from few true runs, through an emulator whose error is measured on held-out ones."""
