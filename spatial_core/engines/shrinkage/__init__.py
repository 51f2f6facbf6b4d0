"""Kernels at several resolutions under a tree shrinkage prior."""
