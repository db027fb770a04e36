"""Error bars: an ensemble of equations, forecast bands, and their coverage."""
