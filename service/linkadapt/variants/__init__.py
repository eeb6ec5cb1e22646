"""The choice of ranks, precoders and PRBs, as more rows of a batch. It knows nothing of state."""
