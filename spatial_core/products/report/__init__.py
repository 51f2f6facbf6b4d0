"""Self-contained HTML pages: one for a product's day, and an index of a root."""
