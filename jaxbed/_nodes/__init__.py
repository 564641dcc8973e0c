"""Monte Carlo, lattice and Sobol nodes in the unit cube."""
