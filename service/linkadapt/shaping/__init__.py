"""The rest of a grant: its rank, precoder and PRBs. It knows nothing of state."""
