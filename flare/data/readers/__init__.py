"""File formats. Each reader gives tables of named columns, from which `flare.data.read` makes recordings."""
