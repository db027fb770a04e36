"""Benchmarks: accuracy against the baselines, speed, and the suite of data sets with recorded figures."""
