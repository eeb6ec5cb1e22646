"""A gRPC server that does nothing but answer with as many bytes as linkadapt does.

Its arguments are its address, and its two replies in hexadecimal.
"""

import re
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc

from linkadapt.server.addresses import bind
from linkadapt.server.app import OPTIONS, SERVICE

# The start of a `SlotRequest`: its cell_id and its slot, each a tag and a varint.
HEAD = re.compile(rb"(?:\x08[\x80-\xff]*.)?\x10([\x80-\xff]*.)", re.DOTALL)


def with_its_slot(response, request):
    head = HEAD.match(request)
    return response + b"\x08" + head[1] if head else response


if __name__ == "__main__":
    decision, slot_response = map(bytes.fromhex, sys.argv[2:])
    methods = {
        "SelectMcs": grpc.unary_unary_rpc_method_handler(lambda request, _: decision),
        "StreamSlots": grpc.stream_stream_rpc_method_handler(
            lambda requests, _: (with_its_slot(slot_response, one) for one in requests)
        ),
    }
    server = grpc.server(ThreadPoolExecutor(4), options=OPTIONS)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, methods)])
    address = bind(server, sys.argv[1], None)
    server.start()
    print(f"serving on {address}", file=sys.stderr, flush=True)
    server.wait_for_termination()
