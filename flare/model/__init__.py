"""The plain torch model and its file format."""
