"""Runs the service in shadow over a stack's log or a recording. See docs/trial.md."""
