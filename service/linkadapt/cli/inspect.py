"""`linkadapt inspect`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from linkadapt.cli import options
from linkadapt.cli.output import percent, print_json, print_line, print_table
from linkadapt.errors import InvalidInputError, ServerError, quoted

if TYPE_CHECKING:
    from linkadapt.v1 import link_adaptation_pb2 as pb

_TIMEOUT_SECONDS = 30
_HEADINGS = ("UE", "RNTI", "transmissions", "BLER", "MCS", "SINR, dB", "bits/RE", "faults")


def inspect(
    server: Annotated[str, Option(help="HOST:PORT or unix:PATH.")] = "127.0.0.1:50051",
    cell: Annotated[int | None, Option(min=0, max=2**64 - 1, help="Only this cell.")] = None,
    ue: Annotated[str | None, Option(help="Explain this UE, such as 17 or 0x4601.")] = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    as_json: options.AsJson = False,
) -> None:
    """List a running server's cells, their faults and their worst UEs, or explain one UE."""
    import grpc

    from linkadapt.client.client import connect
    from linkadapt.v1 import link_adaptation_pb2 as pb
    from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub

    request = pb.InspectRequest(cell_id=cell, ue_id=None if ue is None else _ue_id(ue))
    with connect(server, options.credentials(tls_ca, tls_cert, tls_key)) as channel:
        try:
            reply = LinkAdaptationServiceStub(channel).Inspect(request, timeout=_TIMEOUT_SECONDS)
        except grpc.RpcError as error:
            raise ServerError(error.code().name, f"{server}: {error.details()}") from error
    if not reply.cells and ue is not None:
        raise InvalidInputError("--ue", f"no recent transmission of UE {request.ue_id} is known")
    if not reply.cells and cell is not None:
        raise InvalidInputError("--cell", f"the server knows no cell {cell}")
    if as_json:
        print_json(_as_dict(reply))
        return
    if not reply.cells:
        print_line("The server knows no cell yet.")
    for inspected in reply.cells:
        if ue is None:
            _print_cell(inspected)
        else:
            _print_ue(inspected)


def _ue_id(text: str) -> int:
    try:
        if 0 <= (ue_id := int(text, 16 if text.lower().startswith("0x") else 10)) < 2**32:
            return ue_id
    except ValueError:
        pass
    raise InvalidInputError("--ue", f"{quoted(text)} is no UE id, such as 17 or 0x4601")


def _as_dict(message: object) -> dict[str, object]:
    """protobuf's own JSON would write a cell's id as a string, and leave unset fields out."""
    fields: dict[str, object] = {}
    for field in message.DESCRIPTOR.fields:  # type: ignore[attr-defined]
        value = getattr(message, field.name)
        if field.is_repeated:
            value = [_as_dict(item) if field.message_type else item for item in value]
        elif field.has_presence and not message.HasField(field.name):  # type: ignore[attr-defined]
            value = None
        fields[field.name] = value
    return fields


def _print_cell(cell: "pb.CellInspection") -> None:
    title = f"Cell {cell.cell_id} has {cell.num_ues} UEs."
    if not cell.transmissions:
        print_line(f"{title} No feedback has lately told a CRC with its decision or its PRBs.")
        return
    print_line(
        f"{title} In its latest {cell.transmissions:,} transmissions, {cell.first_bler:.1%} of the "
        f"first rounds failed, and a resource element delivered "
        f"{cell.bits_per_resource_element:.2f} bits."
    )
    for text in [finding.text for finding in cell.findings] or ["No fault was found."]:
        print_line(f"  {text}")
    print_line("Its worst UEs, which --ue explains:")
    rows = [
        (
            ue.ue_id,
            f"{ue.ue_id:#06x}",
            ue.transmissions,
            percent(ue.first_bler if ue.HasField("first_bler") else None),
            ue.median_mcs if ue.HasField("median_mcs") else None,
            f"{ue.sinr_db:.1f}" if ue.HasField("sinr_db") else None,
            f"{ue.bits_per_resource_element:.2f}",
            ", ".join(ue.faults) or None,
        )
        for ue in cell.ues
    ]
    print_table(_HEADINGS, rows)


def _print_ue(cell: "pb.CellInspection") -> None:
    (ue,) = cell.ues
    print_line(f"UE {ue.ue_id} in cell {cell.cell_id}:")
    for sentence in (*ue.explanation, *[finding.text for finding in cell.findings]):
        print_line(f"  {sentence}")
