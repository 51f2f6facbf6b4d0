"""Sparse Cholesky factors, selected inverses and conjugate gradients."""
