"""Solving a window's system: its products, and the tiles and coarse space that precondition."""
