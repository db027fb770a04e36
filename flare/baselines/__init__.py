"""The models that FLARE is compared with."""
