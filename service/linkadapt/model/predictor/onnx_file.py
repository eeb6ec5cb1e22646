"""What serving must know of an ONNX file, read without the `onnx` library."""

from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

# Where onnx.proto lets a tensor stand: each message's fields, by number, with their types.
_MAY_HOLD = {
    "model": {7: "graph", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {},
}
_EXTERNAL_DATA = 13  # the field of a tensor that names its file


def has_external_data(model: bytes) -> bool:
    """Raises `ValueError` if it is no protobuf message."""
    waiting = [("model", model)]
    while waiting:
        kind, content = waiting.pop()
        try:
            fields = UnknownFieldSet(Empty.FromString(content))
        except DecodeError:
            raise ValueError("it is not an ONNX file") from None
        for field in (fields[place] for place in range(len(fields))):
            if kind == "tensor" and field.field_number == _EXTERNAL_DATA:
                return True
            if field.field_number in _MAY_HOLD[kind] and isinstance(field.data, bytes):
                waiting.append((_MAY_HOLD[kind][field.field_number], field.data))
    return False
