"""A Gaussian process that emulates a model from its runs. Knows nothing of priors or of the EIG."""
