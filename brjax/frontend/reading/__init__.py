"""From a formula and a table to tidy rows and design matrices."""
