"""Sparse Cholesky factors and selected inverses."""
