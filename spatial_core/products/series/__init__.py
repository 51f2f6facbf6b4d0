"""A product's means over polygons and values at points, day by day, with their uncertainty."""
