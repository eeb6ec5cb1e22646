"""A gRPC server that does nothing but answer with as many bytes as linkadapt does."""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc

from linkadapt.server.app import OPTIONS, SERVICE

if __name__ == "__main__":
    decision, slot_response = map(bytes.fromhex, sys.argv[1:])
    methods = {
        "SelectMcs": grpc.unary_unary_rpc_method_handler(lambda request, _: decision),
        "StreamSlots": grpc.stream_stream_rpc_method_handler(
            lambda requests, _: (slot_response for _ in requests)
        ),
    }
    server = grpc.server(ThreadPoolExecutor(4), options=OPTIONS)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(f"serving on 127.0.0.1:{port}", file=sys.stderr, flush=True)
    server.wait_for_termination()
