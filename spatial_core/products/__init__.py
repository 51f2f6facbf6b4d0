"""Writing and reading products."""
