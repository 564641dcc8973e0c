"""A cheap stand-in for a model, fitted to its runs. Knows nothing of priors or of the EIG."""
