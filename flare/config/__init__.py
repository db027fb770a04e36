"""From YAML and arguments to a data module, a model and a trainer."""
