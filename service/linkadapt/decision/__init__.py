"""From whitened channels to an MCS for each UE and a detector. It keeps no state."""
