"""SPDE precisions, priors, trends and observation errors."""
