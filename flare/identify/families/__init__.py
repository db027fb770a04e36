"""The kinds of model that the search tries."""
