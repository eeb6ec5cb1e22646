"""How loops over arrays are compiled with numba, cached on disk and vectorised."""
