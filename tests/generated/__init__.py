"""Seeded problems that nobody tuned jaxbed for, with answers that owe nothing to it."""
