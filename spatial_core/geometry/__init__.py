"""Grids, meshes, tilings and colourings."""
