"""Polygons and points from vector files or Python objects, and the cells that polygons cover."""
