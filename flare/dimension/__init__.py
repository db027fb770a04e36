"""Estimators of the intrinsic dimension of a point cloud."""
