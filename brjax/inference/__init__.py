"""Tests, intervals and separation. Internal."""
