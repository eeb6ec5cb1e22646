"""From features to a BMDR and its uncertainty."""
