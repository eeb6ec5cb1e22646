"""Trains a detector's predictor, and calibrates its margin."""
