"""Products in other formats."""
