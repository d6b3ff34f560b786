"""Sums over the units of what is linear in each direction of the parameters."""
