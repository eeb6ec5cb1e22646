"""Fits the numbers of `model.tuning`, by replaying simulated cells through the accounts of their
UEs."""
