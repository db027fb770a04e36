"""A reader for each instrument's or simulator's format."""
