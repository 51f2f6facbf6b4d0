"""The multiscale block sampler."""
