"""Heckman's sample selection model and the switching regression."""
