"""Through a real socket."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from hypothesis import given
from hypothesis import strategies as st

from helpers import rayleigh
from linkadapt import (
    Allocation,
    ChannelEstimate,
    Client,
    InvalidInputError,
    LinkAdapter,
    ServerError,
    Ue,
)
from linkadapt.server.app import SERVICE, Server
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from serving import H, metric, raw_request, tensor

GOOD = {"channel": ChannelEstimate(H, 1.0), "allocation": Allocation(6), "ues": [Ue(1), Ue(2)]}


@pytest.fixture(scope="module")
def local():
    return LinkAdapter()


@pytest.fixture(scope="module")
def client(server):
    with Client(server.address) as connected:
        yield connected


def test_the_server_decides_as_the_python_call_does(local, client):
    channel = ChannelEstimate(
        rayleigh(1, 24, 4, 4, 12), noise_covariance=2 * np.eye(4), error_power=0.1
    )
    ues = [Ue(7, 2, "qam256", (4, 6), 0.01, 0.0), Ue(0, fixed_mcs=0), Ue(9, min_mcs=2, max_mcs=20)]
    given = (channel, Allocation(24, 12, 0, 6), ues)
    for options in (
        {},
        {"efficiency_weight": 0, "search": "algorithm2"},
        {"detectors": ["kbest32"]},
    ):
        remote, here = client.select_mcs(*given, **options), local.select_mcs(*given, **options)
        assert remote == replace(here, decision_id=remote.decision_id)


def test_unset_fields_take_the_documented_defaults(local, connection):
    reply = LinkAdaptationServiceStub(connection).SelectMcs(raw_request())
    spelled = [Ue(i, 1, "qam64", (2, 4, 6), 0.1, 0.0) for i in (1, 2)]
    here = local.select_mcs(GOOD["channel"], Allocation(6, 14, 12, 0), spelled)
    assert [(g.tbs_bits, g.margin) for g in reply.grants] == [
        (g.tbs_bits, g.margin) for g in here.grants
    ]


@pytest.mark.parametrize("scale", [1e-9, 1e-60, 1e60])
def test_the_client_sends_any_scale(client, scale):
    channel = ChannelEstimate(H.astype(complex) * scale, noise_covariance=np.eye(4) * scale**2)
    scaled, usual = client.select_mcs(**{**GOOD, "channel": channel}), client.select_mcs(**GOOD)
    assert [g.bmdr for g in scaled.grants] == pytest.approx(
        [g.bmdr for g in usual.grants], abs=1e-4
    )


def test_273_prbs_with_64_antennas_and_a_covariance_for_each(client):
    noise = np.broadcast_to(np.eye(64), (273, 64, 64))
    channel = ChannelEstimate(rayleigh(2, 273, 64, 8), noise_covariance=noise)
    decision = client.select_mcs(channel, Allocation(273), [Ue(i, 4, "qam256") for i in (0, 1)])
    assert all(15 <= grant.mcs_index <= 20 and grant.target_met for grant in decision.grants)


def channel_with(**fields):
    return {"channel": ChannelEstimate(**{"h": H, **fields})}


def second_ue(**fields):
    return {"ues": [Ue(1), Ue(**{"ue_id": 2, **fields})]}


BAD = [
    (channel_with(h=H * np.nan, noise_power=1), "channel.h", "NaN"),
    (channel_with(h=np.where(H.real > 1, np.inf, H), noise_power=1), "channel.h", "infinity"),
    (channel_with(h=H[0], noise_power=1), "channel.h", "samples, antennas, layers"),
    (channel_with(h=H[..., :1], noise_power=1), "channel.h", "1 layers"),
    (channel_with(h=np.ones((1, 300, 2)), noise_power=1), "channel.h", "300 antennas"),
    (channel_with(), "channel.noise_power", "linear, not dB"),
    (channel_with(noise_power=-90), "channel.noise_power", "linear, not dB"),
    (channel_with(noise_power=0), "channel.noise_power", "positive"),
    (channel_with(noise_power=np.nan), "channel.noise_power", "finite"),
    (channel_with(noise_power=1, noise_covariance=np.eye(4)), "channel.noise_power", "cannot"),
    (channel_with(noise_power=1, error_power=-1), "channel.error_power", "negative"),
    (channel_with(noise_covariance=np.eye(3)), "channel.noise_covariance", "shape"),
    (channel_with(noise_covariance=np.tri(4) * 1e-18), "channel.noise_covariance", "Hermitian"),
    (channel_with(noise_covariance=np.ones((4, 4))), "channel.noise_covariance", "definite"),
    (channel_with(noise_covariance=np.eye(4) * np.nan), "channel.noise_covariance", "NaN"),
    (
        channel_with(noise_power=9, error_covariance=-np.eye(4)),
        "channel.error_covariance",
        "definite",
    ),
    ({"ues": []}, "ues", "1 to 16"),
    (second_ue(ue_id=1), "ues[1].ue_id", "repeated"),
    (second_ue(num_layers=0), "ues[1].num_layers", "1 to 4"),
    (second_ue(mcs_table="x" * 20_000), "ues[1].mcs_table", "unknown"),
    (second_ue(fixed_mcs=29), "ues[1].fixed_mcs", "reserved"),
    (second_ue(mcs_table="qam256", max_mcs=28), "ues[1].max_mcs", "reserved"),
    (second_ue(min_mcs=9, max_mcs=3), "ues[1].min_mcs", "above"),
    (second_ue(min_mcs=-1), "ues[1].min_mcs", "-1"),
    (second_ue(modulation_orders=[16]), "ues[1].modulation_orders", "bits per symbol"),
    (second_ue(modulation_orders=[8]), "ues[1].modulation_orders", "leaves no MCS"),
    *[(second_ue(target_bler=bad), "ues[1].target_bler", "(0, 1)") for bad in (0, 1, 10, np.nan)],
    (second_ue(bmdr_offset=np.inf), "ues[1].bmdr_offset", "inf"),
    ({"allocation": Allocation(0)}, "allocation.num_prbs", "1 to 275"),
    ({"allocation": Allocation(5, 15)}, "allocation.num_symbols", "1 to 14"),
    ({"allocation": Allocation(5, 1, 12)}, "allocation", "no data"),
    ({"allocation": Allocation(6, start_prb=270)}, "allocation.start_prb", "0 to 269"),
    (second_ue(pi2_bpsk=True), "ues[1].pi2_bpsk", "needs transform_precoding"),
    (second_ue(modulation_orders=[1]), "ues[1].modulation_orders", "pi2_bpsk"),
    (second_ue(modulation_orders=[2] * 65), "ues[1].modulation_orders", "limit is 64"),
    (second_ue(transform_precoding=True, num_layers=2), "ues[1].num_layers", "must be 1"),
    (
        second_ue(transform_precoding=True) | {"allocation": Allocation(7)},
        "ues[1].transform_precoding",
        "2, 3 and 5",
    ),
    (second_ue(transform_precoding=True) | {"detectors": ["kbest32"]}, "detectors", "needs lmmse"),
    (channel_with(noise_power=1, slot=1023) | {"slot": 3}, "slot", "must not wrap"),
    (channel_with(noise_power=1, slot=2**60), "channel.slot", "whole number"),
    ({"slot": 2**60}, "slot", "whole number"),
    ({"cell_id": -1}, "cell_id", "-1"),
    ({"detectors": ["lmmse"] * 65}, "detectors", "limit is 64"),
    ({"detectors": ["ep"]}, "detectors", "unknown"),
    ({"efficiency_weight": 1.5}, "efficiency_weight", "[0, 1]"),
    ({"search": "best"}, "search", "joint"),
]


@pytest.mark.parametrize(("change", "field", "cause"), BAD, ids=[field for _, field, _ in BAD])
def test_bad_input_names_its_field_here_and_over_the_wire(local, client, change, field, cause):
    for selector in (local, client):
        with pytest.raises(InvalidInputError) as caught:
            selector.select_mcs(**{**GOOD, **change})
        assert caught.value.field == field
        assert cause in caught.value.cause


@pytest.mark.parametrize(
    ("shape", "size"),
    [((6, 4, 2), 383), ((2**31, 2**31, 4), 0), ((), 8), ((0, 4, 2), 0), ((1,) * 99, 8)],
)
def test_bytes_that_do_not_match_the_shape(connection, shape, size):
    request = raw_request()
    request.channel.h.CopyFrom(pb.ComplexTensor(shape=shape, data=bytes(size)))
    with pytest.raises(grpc.RpcError) as caught:
        LinkAdaptationServiceStub(connection).SelectMcs(request)
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert caught.value.details().startswith("channel.h: ")


@given(
    values=st.lists(st.floats(width=32), min_size=16, max_size=16)
    | st.lists(
        st.floats(width=32, allow_nan=False, allow_infinity=False), min_size=16, max_size=16
    ),
    noise=st.floats(min_value=0),
    error=st.floats(min_value=0),
    target=st.floats(0, 1),
    allocation=st.tuples(st.integers(1, 276), st.integers(1, 14), st.integers(0, 60)),
)
def test_any_numbers_get_a_finite_answer_or_invalid_argument(
    connection, values, noise, error, target, allocation
):
    request = raw_request()
    request.channel.h.CopyFrom(tensor(np.array(values, "f4").view("c8").reshape(2, 2, 2)))
    request.channel.noise_power, request.channel.error_power = noise, error
    request.ues[0].target_bler = target
    own = request.allocation
    own.num_prbs, own.num_symbols, own.dmrs_res_per_prb = allocation
    call = LinkAdaptationServiceStub(connection).SelectMcs.future(request)
    assert call.code() in (grpc.StatusCode.OK, grpc.StatusCode.INVALID_ARGUMENT)
    for candidate in call.result().candidates if call.code() == grpc.StatusCode.OK else ():
        for grant in candidate.grants:
            assert np.isfinite([value for _, value in grant.ListFields()]).all()


def test_many_threads_get_the_same_grants_and_their_own_ids(client):
    with ThreadPoolExecutor(8) as pool:
        decisions = list(pool.map(lambda _: client.select_mcs(**GOOD), range(64)))
    assert len({decision.candidates for decision in decisions}) == 1
    assert len({decision.decision_id for decision in decisions}) == 64


def test_health_and_reflection(connection):
    for name in ("", SERVICE):
        reply = health_pb2_grpc.HealthStub(connection).Check(
            health_pb2.HealthCheckRequest(service=name)
        )
        assert reply.status == reply.SERVING
    database = ProtoReflectionDescriptorDatabase(connection)
    assert "linkadapt.v1.LinkAdaptationService" in database.get_services()
    assert database.FindFileContainingSymbol(SERVICE).package == "linkadapt.v1"


def test_metrics_count_what_happened(server, client):
    series = [
        ("linkadapt_calls_total", {"method": "SelectMcs", "code": "OK"}, 1),
        ("linkadapt_calls_total", {"code": "INVALID_ARGUMENT"}, 1),
        ("linkadapt_call_duration_seconds_count", {"method": "SelectMcs"}, 2),
        ("linkadapt_decisions_total", {"detector": "lmmse"}, 1),
        ("linkadapt_grants_total", {"mcs": "0", "modulation_order": "2"}, 2),
        ("linkadapt_unmet_targets_total", {}, 2),
        ("linkadapt_out_of_range_total", {"detector": "kbest32"}, 1),
    ]
    before = [metric(server, name, **labels) for name, labels, _ in series]
    client.select_mcs(**{**GOOD, **channel_with(h=H * 0, noise_power=1)})
    with pytest.raises(InvalidInputError):
        client.select_mcs(**{**GOOD, "ues": []})
    for (name, labels, rise), old in zip(series, before, strict=True):
        assert metric(server, name, **labels) - old == rise, name
    assert metric(server, "linkadapt_model_info", version=server.model_version) == 1


def test_a_second_server_does_not_share_a_port(server):
    with pytest.raises(InvalidInputError, match=r"^listen: cannot listen"):
        Server(Settings(listen=server.address, metrics_listen="127.0.0.1:0"))
    with pytest.raises(InvalidInputError, match=r"^metrics_listen: cannot listen"):
        Server(Settings(listen="127.0.0.1:0", metrics_listen=server.metrics_address))


def test_a_stopped_server_is_a_server_error():
    stopped = Server(Settings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0"))
    stopped.stop()
    with Client(stopped.address) as client, pytest.raises(ServerError) as caught:
        client.select_mcs(**GOOD)
    assert caught.value.code == "UNAVAILABLE"
