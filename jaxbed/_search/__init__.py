"""Design spaces, criteria, exchange and ascent; sweeps."""
