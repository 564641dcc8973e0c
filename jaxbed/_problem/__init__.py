"""Problems, priors, likelihoods and tables of runs."""
