"""GLMs with an intercept for each stratum."""
