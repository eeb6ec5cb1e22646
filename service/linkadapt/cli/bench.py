"""`linkadapt bench`."""

import math
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from linkadapt.cli import options
from linkadapt.cli.output import percent, print_json, print_table
from linkadapt.errors import InvalidInputError

if TYPE_CHECKING:
    import grpc

    from linkadapt.bench.loaded_cell import Traffic

_GROUPS, _WARM_UP = 64, 16


def bench(
    server: Annotated[str, Option(help="HOST:PORT or unix:PATH.")] = "127.0.0.1:50051",
    mode: Annotated[
        Literal["stream", "unary", "cell"],
        Option(
            help="One group a message on StreamSlots, SelectMcs, or a loaded cell in real time."
        ),
    ] = "stream",
    decisions: Annotated[
        int, Option(min=1, max=10**7, help="For each caller. The cell makes 4 a slot.")
    ] = 5000,
    callers: Annotated[int, Option(min=1, max=256, help="How many ask at once.")] = 1,
    rate: Annotated[int, Option(min=1, max=8000, help="The cell's uplink slots a second.")] = 400,
    cell: Annotated[
        Literal["plain", "everyday", "open"] | None,
        Option(
            help="The loaded cell's traffic: one MCS table and CRCs; all that a scheduler sends; "
            "or that with ranks and PRBs to choose. It implies --mode cell. [default: plain]"
        ),
    ] = None,
    antennas: Annotated[int, Option(min=1, max=256)] = 16,
    ues: Annotated[int, Option(min=1, max=16, help="In a group, with one layer each.")] = 4,
    prbs: Annotated[int, Option(min=1, max=275)] = 24,
    detectors: Annotated[str, Option(help="Names, with commas. [default: the server's]")] = "",
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    as_json: options.AsJson = False,
    seed: options.Seed = 1,
) -> None:
    """Load a server, and print its round trips and decisions a second.

    The loaded cell is one caller, with antennas, UEs and PRBs of its own.
    Each stream uses a cell of its own, and releases its UEs at the end.
    """
    import numpy as np

    from linkadapt.bench import load, traffic
    from linkadapt.client.client import connect

    credentials = options.credentials(tls_ca, tls_cert, tls_key)
    if mode == "cell" or cell is not None:
        if (callers, antennas, ues, prbs) != (1, 16, 4, 24):
            raise InvalidInputError(
                "--mode", "cell takes no --callers, --antennas, --ues or --prbs"
            )
        with connect(server, credentials) as channel:
            _run_cell(
                channel, cell or "plain", decisions, rate, options.names(detectors), seed, as_json
            )
        return
    h = traffic.multipath_channels(_GROUPS, prbs, antennas, ues, np.random.default_rng(seed))
    requests = traffic.requests_for(h, options.names(detectors))

    def run(number: int) -> tuple[list[float], float, float]:
        cell_id = _new_cell_id()
        slots = traffic.SlotTraffic(requests, cell_id, np.random.default_rng([seed, number]))
        with connect(server, credentials) as channel:
            with (
                load.stream_caller(channel, slots)
                if mode == "stream"
                else load.unary_caller(channel, requests)
            ) as call:
                call(_WARM_UP)
                start, round_trips, end = time.perf_counter(), call(decisions), time.perf_counter()
            _release(channel, cell_id, _GROUPS * ues)
        return round_trips, start, end

    with ThreadPoolExecutor(callers) as pool:
        trips, starts, ends = zip(*pool.map(run, range(callers)), strict=True)
    summary = load.Summary.of([one for own in trips for one in own], max(ends) - min(starts))
    if as_json:
        print_json(summary)
        return
    row = (
        *(summary.decisions, f"{summary.p50_us:.0f}", f"{summary.p99_us:.0f}"),
        *(percent(summary.within_500_us), f"{summary.decisions_per_second:.0f}"),
    )
    print_table(("decisions", "p50 µs", "p99 µs", "within 500 µs", "decisions/s"), [row])


def _run_cell(
    channel: "grpc.Channel",
    traffic: "Traffic",
    decisions: int,
    rate: int,
    detectors: list[str],
    seed: int,
    as_json: bool,
) -> None:
    import numpy as np

    from linkadapt.bench.loaded_cell import GROUPS, NUM_UES, LoadedCell
    from linkadapt.bench.pacing import PacedStream

    cell = LoadedCell(_new_cell_id(), detectors, np.random.default_rng(seed), traffic)
    with closing(PacedStream(channel, cell)) as stream:
        stream.run(_WARM_UP, rate)
        summary = stream.run(math.ceil(decisions / GROUPS), rate)
    _release(channel, cell.cell_id, NUM_UES)
    if as_json:
        print_json(summary)
        return
    shares = summary.within_2_slots, summary.within_3_slots, summary.within_4_slots
    row = (
        *(summary.slots, f"{summary.p50_us:.0f}", f"{summary.p99_us:.0f}"),
        *(*map(percent, shares), f"{summary.slots_per_second:.0f}"),
    )
    print_table(("slots", "p50 µs", "p99 µs", "within 2 slots", "3", "4", "slots/s"), [row])


def _new_cell_id() -> int:
    """One that no real cell has."""
    return 2**63 + secrets.randbits(62)


def _release(channel: "grpc.Channel", cell_id: int, num_ues: int) -> None:
    import grpc

    from linkadapt.v1 import link_adaptation_pb2 as pb
    from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub

    with suppress(grpc.RpcError):  # they expire anyway
        release = pb.ReleaseUesRequest(cell_id=cell_id, ue_ids=range(num_ues))
        LinkAdaptationServiceStub(channel).ReleaseUes(release, timeout=5)
