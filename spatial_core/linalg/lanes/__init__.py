"""Sparse Cholesky factors of eight matrices with one pattern, each in its own vector lane."""
