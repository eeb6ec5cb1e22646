"""The multi-cell study of section VI of the paper."""
