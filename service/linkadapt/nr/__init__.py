"""The arithmetic of TS 38.211, 38.212 and 38.214. No policy."""
