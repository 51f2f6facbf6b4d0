"""The product: its variables, provenance, store and quick look."""
