"""Tables of points or cells, as people save them."""
