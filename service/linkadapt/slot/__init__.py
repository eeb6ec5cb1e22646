"""Checks what a caller asks for, once, and fills the columns that the core trusts."""
