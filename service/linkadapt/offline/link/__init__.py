"""A 5G NR shared-channel link: coding, modulation and MIMO detection."""
