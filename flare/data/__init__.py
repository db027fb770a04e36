"""Recordings: the container, file readers and the DataModules. Only the DataModules import Lightning."""
