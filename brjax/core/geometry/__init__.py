"""Parameter spaces: their coordinates, boundaries and scales."""
