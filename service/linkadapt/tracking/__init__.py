"""What is known of each UE from earlier slots. It knows nothing of the search."""
