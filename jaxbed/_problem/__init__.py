"""Problems, priors and noise."""
