"""Compiling, storing and running programs."""
