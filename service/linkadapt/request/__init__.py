"""Checks what a caller asks for, once, and turns it into values that the core trusts."""
