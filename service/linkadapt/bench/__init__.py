"""Loads a server, and times its answers."""
