"""Random effects, and integrating them out. Internal."""
