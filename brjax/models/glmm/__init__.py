"""Generalised linear models with normal effects on the linear predictor."""
