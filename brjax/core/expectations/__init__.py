"""The expected log-likelihood's derivatives, and draws from a density."""
