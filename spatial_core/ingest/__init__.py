"""Readers and the observation store."""
