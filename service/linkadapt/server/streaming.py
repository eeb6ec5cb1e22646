"""Answers a stream's messages one by one, with one wake-up of its thread for each.

grpcio's own way wakes it twice: when a message has come, and when the reply has left. That costs a
tenth of a loaded slot. One level down, gRPC can send a reply and await the next message as one
batch. grpcio keeps that level private, so where it is not found, grpcio's own way serves.
"""

from collections.abc import Callable, Iterator
from queue import SimpleQueue
from typing import Any

import grpc

# Sends a reply, and returns the next message, or None at the stream's end.
_Exchange = Callable[[bytes], bytes | None]
_NO_FLAGS = 0


def replies(
    contents: Iterator[bytes],
    context: grpc.ServicerContext,
    answer: Callable[[bytes], bytes],
    is_stopping: Callable[[], bool],
) -> Iterator[bytes]:
    """The body of a handler. It yields those replies that grpcio is to send."""
    content, exchange = next(contents, None), None
    while content is not None:
        reply = answer(content)
        if exchange is not None and not is_stopping():
            content = exchange(reply)
            continue
        yield reply  # The first has the stream's headers with it.
        if is_stopping():
            context.abort(grpc.StatusCode.UNAVAILABLE, "the server is stopping")
        content, exchange = next(contents, None), _exchange_on(context)


def _exchange_on(context: Any) -> _Exchange | None:
    try:
        internals = grpc._cython.cygrpc  # type: ignore[attr-defined]
        receive, send = internals.ReceiveMessageOperation, internals.SendMessageOperation
        start_batch = context._rpc_event.call.start_server_batch
    except AttributeError:
        return None
    inbox = SimpleQueue[bytes | None]()
    context.add_callback(lambda: inbox.put(None))  # at the call's end, whatever its batch does

    def on_done(event: Any) -> tuple[None, tuple[()]]:
        """In grpcio's polling thread, which wants to hear that no call has ended."""
        inbox.put(event.batch_operations[0].message())
        return None, ()

    def exchange(reply: bytes) -> bytes | None:
        if not context.is_active():
            return None
        start_batch((receive(_NO_FLAGS), send(reply, _NO_FLAGS)), on_done)
        return inbox.get()

    return exchange
