"""MCS maps: what a followed UE would be granted, for a scheduler that cannot ask in time."""
