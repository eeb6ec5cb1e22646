"""Seeded, resumable jobs on Dask."""
