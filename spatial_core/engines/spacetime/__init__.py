"""Fields on several time scales, solved over many days by conjugate gradients."""
