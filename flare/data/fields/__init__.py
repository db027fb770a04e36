"""Fields: quantities on a grid, a mesh or a cloud of points."""
