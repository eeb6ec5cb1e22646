"""The state of each cell, behind its own lock, and the limits that all cells share."""
