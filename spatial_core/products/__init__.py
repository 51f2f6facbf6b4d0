"""The product: its store and provenance, the catalog that lists it, its exports and reports."""
