"""Grids too large for one fit, as overlapping panels and a coarser overview that ties them."""
