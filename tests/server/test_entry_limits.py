"""Messages that are small on the wire and huge once they are parsed."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest

from linkadapt.server.app import SERVICE
from linkadapt.server.servicer import DESCRIPTOR
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from serving import ServerProcess, Stream, heavy_covariance, heavy_scoring, raw_request, refusal


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def nested(number, content):
    return varint(number << 3 | 2) + varint(len(content)) + content


def entries(field, count):
    if field.type == field.TYPE_UINT32:
        return nested(field.number, bytes(count))
    return nested(field.number, b"") * count


def floods(message, count):
    """For every repeated field at any depth: its path, and a message with `count` entries there."""
    for field in message.fields:
        if field.is_repeated:
            yield field.name, entries(field, count)
        for path, content in floods(field.message_type, count) if field.message_type else ():
            yield f"{field.name}{'[0]' * field.is_repeated}.{path}", nested(field.number, content)


def answer(connection, method, content):
    if method != "StreamSlots":
        return refusal(connection.unary_unary(f"/{SERVICE}/{method}"), content)
    (reply,) = connection.stream_stream(f"/{SERVICE}/{method}")(iter([content]))
    (error,) = pb.SlotResponse.FromString(reply).errors
    return {code.value[0]: code.name for code in grpc.StatusCode}[error.code], error.message


@pytest.mark.parametrize(
    "method",
    [m for m in DESCRIPTOR.methods if m.name not in ("GetCellState", "Inspect")],
    ids=lambda m: m.name,
)
def test_every_list_of_every_call_is_counted_and_named(connection, method):
    each = dict(floods(method.input_type, 60_000))
    assert each
    for path, content in each.items():
        code, details = answer(connection, method.name, content)
        assert code == "INVALID_ARGUMENT"
        assert details.startswith(f"{path}: has 60000 entries, and the limit is ")


@pytest.mark.parametrize(
    "content",
    [
        nested(6, nested(4, b"") * 4000) * 1000,  # groups of many UEs
        nested(6, nested(2, b"") * 2_000_000),  # one channel after another, which protobuf merges
        nested(99, b"") * 2_000_000,  # unknown fields
    ],
    ids=["lists in lists", "merged", "unknown"],
)
def test_the_fields_in_all_are_limited(connection, content):
    details = answer(connection, "StreamSlots", content)[1]
    assert details == "request: has more than the limit of 1048576 fields and entries in all"


def test_a_refused_slot_is_named_and_a_short_excess_costs_only_its_group(stub):
    crowded, sound = pb.SelectMcsRequest(ues=[{}] * 3000), raw_request()
    with Stream(stub) as stream:
        assert stream.ask(slot=7, groups=[{}] * 5000).slot == 7
        first, second = stream.ask(groups=[crowded, sound]).results
    assert (first.error.message, len(second.decision.grants)) == (
        "ues: must hold 1 to 16 UEs, not 3000",
        2,
    )


def unknown_group(number, content):
    """A field of protobuf's old group type, between its two tags."""
    return varint(number << 3 | 3) + content + varint(number << 3 | 4)


@pytest.mark.parametrize("padding_bytes", [0, 300_000])
def test_unknown_fields_of_group_type_are_passed_over(connection, padding_bytes):
    inner = unknown_group(91, nested(6, b"") * 2000) + nested(92, bytes(padding_bytes))
    group = raw_request().SerializeToString() + unknown_group(90, b"\x08\x01")
    content = unknown_group(90, inner if padding_bytes else b"") + nested(6, group)
    (reply,) = connection.stream_stream(f"/{SERVICE}/StreamSlots")(iter([content]))
    (result,) = pb.SlotResponse.FromString(reply).results
    assert len(result.decision.grants) == 2


@pytest.mark.parametrize("cut", [b"\x32\xff\xff\x7f", b"\x0f", b"\x08" + 11 * b"\xff"])
def test_a_long_message_that_is_malformed_is_refused(connection, cut):
    details = answer(connection, "StreamSlots", nested(6, b"") * 3000 + cut)[1]
    assert "not a valid protobuf message" in details


@pytest.mark.usefixtures("server")  # so that the cache is warm
@pytest.mark.long
def test_floods_stay_within_the_memory_of_a_pod_and_the_stream_goes_on():
    calls = [
        ("StreamSlots", nested(6, b"") * (15 << 20)),
        ("ScoreGroups", nested(1, b"") * (15 << 20)),
    ]
    with (
        ServerProcess() as process,
        grpc.insecure_channel(process.address) as connection,
        grpc.insecure_channel(process.address, [("grpc.use_local_subchannel_pool", 1)]) as own,
        Stream(LinkAdaptationServiceStub(own)) as stream,
        ThreadPoolExecutor(8) as pool,
    ):
        refusals = [pool.submit(answer, connection, *call) for call in calls * 4]
        while not all(one.done() for one in refusals):
            assert stream.ask(groups=[raw_request()]).results[0].decision.grants
        expected = "groups: has at least 1048576 entries, and the limit is 1024"
        assert {one.result() for one in refusals} == {("INVALID_ARGUMENT", expected)}
        status = Path(f"/proc/{process.pid}/status").read_text()
    assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) < 1 << 20


@pytest.mark.usefixtures("server")  # so that the cache is warm
def test_the_heaviest_legal_messages_are_served_within_the_memory_of_a_pod():
    def stream_once(cell_id):
        with Stream(stub) as stream:
            return stream.ask(heavy_covariance(cell_id)).results[0]

    reports, scoring = heavy_scoring(9, count=256)
    with (
        ServerProcess() as process,
        grpc.insecure_channel(process.address) as connection,
        ThreadPoolExecutor(4) as pool,
    ):
        stub = LinkAdaptationServiceStub(connection)
        stub.StoreSrs(reports)
        results = [*stub.ScoreGroups(scoring).scores, *pool.map(stream_once, range(4))]
        status = Path(f"/proc/{process.pid}/status").read_text()
    assert [len(result.decision.grants) for result in results] == [4] * 256 + [2] * 4
    assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) < 1 << 20
