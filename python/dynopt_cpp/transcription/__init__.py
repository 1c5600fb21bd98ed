"""From a model to a nonlinear program: collocation, shooting, scaling and guesses."""
