"""The formula layer: data frames in, labelled results out. Internal."""
