"""Whether the C client gets a connection: `python connects.py LIBRARY ADDRESS SECONDS [PEM ...]`.

It is a process of its own, since the library brings another gRPC than Python's.
"""

import ctypes
import sys
import time
from pathlib import Path


class Config(ctypes.Structure):
    _fields_ = (
        ("addresses", ctypes.POINTER(ctypes.c_char_p)),
        ("num_addresses", ctypes.c_size_t),
        ("cell_id", ctypes.c_uint64),
        ("max_in_flight", ctypes.c_uint32),
        ("give_up_ms", ctypes.c_uint32),
        ("tls_ca", ctypes.c_char_p),
        ("tls_cert", ctypes.c_char_p),
        ("tls_key", ctypes.c_char_p),
    )


class Stats(ctypes.Structure):
    _fields_ = (("is_connected", ctypes.c_bool), ("counts", ctypes.c_uint64 * 7))


if __name__ == "__main__":
    path, address, seconds, *pem_files = sys.argv[1:]
    library, client, stats = ctypes.CDLL(path), ctypes.c_void_p(), Stats()
    pems = [Path(name).read_bytes() for name in pem_files]
    config = Config(ctypes.pointer(ctypes.c_char_p(address.encode())), 1, 7, 0, 0, *pems)
    assert library.la_open(ctypes.byref(config), ctypes.byref(client)) == 0
    end = time.monotonic() + float(seconds)
    while not stats.is_connected and time.monotonic() < end:
        time.sleep(0.01)
        library.la_get_stats(client, ctypes.byref(stats))
    library.la_close(client)
    print(stats.is_connected)
