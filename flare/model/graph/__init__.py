"""A model as a few operations on vectors, which the observer runs and each export translates."""
