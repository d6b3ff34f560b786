"""Errors, warnings, and the causes and remedies of failures."""
