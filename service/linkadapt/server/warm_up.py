"""Gets all that a request needs ready, before the first caller waits on it."""

from importlib import import_module

from linkadapt.kernels.loading import load_kernels


def warm_up() -> None:
    """Each kernel has one signature, so no request can need any other."""
    import_module("linkadapt.server.servicer")  # and so every kernel that it may call
    load_kernels()


if __name__ == "__main__":  # fills the kernel cache, as the container's build does
    warm_up()
