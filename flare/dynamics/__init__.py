"""Candidate terms, the sparse equation and its integrators."""
