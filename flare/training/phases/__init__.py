"""The built-in phases of a fit, one callback each."""
