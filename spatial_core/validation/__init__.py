"""Hold-outs, scores, thresholds and convergence diagnostics."""
