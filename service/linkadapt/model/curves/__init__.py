"""AWGN curves: from SNR to BMDR, and from BMDR to a code's error rate."""
