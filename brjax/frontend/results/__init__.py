"""What every result does: tests, intervals, summaries and plots."""
