"""Speckle: its statistics and its filters."""
