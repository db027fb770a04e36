"""What real cameras need: steady light, a steady view, the moving region, and the tracks of objects."""
