"""A long range of days, made in stretches side by side."""
