"""Models, expectations, derivatives and the `fit` verb. Internal."""
