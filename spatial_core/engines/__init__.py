"""Engines, which turn a day's pixels into maps, behind one interface."""
