"""The ways to bound each forecast's expected posterior variance, E_y Var(q | y)."""
