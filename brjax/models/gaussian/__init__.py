"""Gaussian models with a linear mean and a structured covariance."""
