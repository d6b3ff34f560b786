"""Each model's function, its arrays and its own kind of result."""
