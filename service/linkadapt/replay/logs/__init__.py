"""From the files that base stations write to a sequence of transmissions."""
