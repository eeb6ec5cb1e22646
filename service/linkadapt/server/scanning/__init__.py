"""Reads the usual parts of a `SlotRequest` from its bytes, in one kernel.

That is only a short cut. Whatever is unusual or wrong is left to protobuf and `reading`, which also
words the errors. As in protobuf, the last value counts if a field comes twice.
"""
