"""From channel estimates and channel files to whitened matrices."""
