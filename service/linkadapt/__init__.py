"""Uplink MU-MIMO link adaptation for any detector."""
