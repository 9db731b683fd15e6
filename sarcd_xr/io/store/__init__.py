"""Zarr stores: their layout, chunks and lock, and how they are written and opened."""
