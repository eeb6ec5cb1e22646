"""A bundle's folder: its manifest, and loading it."""
