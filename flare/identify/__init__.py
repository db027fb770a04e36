"""Finding the equation by least squares: starts, Gauss-Newton through the rollout, pruning."""
