"""Builds the CER table and EESM's β, and corrects the table by measured curves."""
