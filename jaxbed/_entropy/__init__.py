"""The mixture density and the entropy rules. Knows nothing of forward maps."""
