"""Scores and convergence diagnostics."""
