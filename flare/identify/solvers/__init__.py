"""The numerical methods that the model families share."""
