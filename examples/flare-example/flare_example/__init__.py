"""One FLARE plugin of each kind. The entry points in pyproject.toml give them their names."""
