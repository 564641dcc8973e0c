"""The objective, bounds, importance sampling and the adaptive driver."""
