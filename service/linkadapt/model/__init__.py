"""What is learnt offline and shipped as a bundle. It knows nothing of a UE's state."""
