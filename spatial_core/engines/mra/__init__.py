"""The multi-resolution approximation, with importance sampling of its parameters."""
