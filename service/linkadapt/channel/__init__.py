"""From channel estimates and SRS reports to whitened matrices. It knows no MCS."""
