"""The papers' experiments. `benchmarks/reproduce.py` runs them."""
