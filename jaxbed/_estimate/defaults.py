"""The tolerances and the budget that every driver starts from."""

RTOL, ATOL, MAX_EVALUATIONS = 0.01, 1e-7, 1_000_000
UNCERTAINTY_RTOL = 0.05
