"""`linkadapt select`."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from linkadapt.cli import options
from linkadapt.cli.output import note, percent, print_json, print_table
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import Allocation
from linkadapt.values import Decision, Ue

if TYPE_CHECKING:
    from linkadapt.adapter import LinkAdapter
    from linkadapt.client.client import Client

_HEADINGS = (
    *("snapshot", "detector", "UE", "MCS", "bits/symbol", "rate", "TBS"),
    *("BMDR", "margin", "required", "BLER", "target met"),
)


def select(
    file: Annotated[Path, Argument(help="A .npy, .npz, MATLAB or HDF5 file.")],
    variable: options.Variable = None,
    axes: options.Axes = None,
    layout: options.Layout = None,
    snapshot: Annotated[int | None, Option(min=0, help="Only this one. [default: all]")] = None,
    noise_power: options.NoisePower = None,
    snr_db: Annotated[
        float | None, Option(help="Mean SNR per antenna and layer, in place of a noise power.")
    ] = None,
    prbs: Annotated[int | None, Option(help="Allocated PRBs. [default: the file's]")] = None,
    symbols: Annotated[int, Option(help="Allocated OFDM symbols.")] = 14,
    dmrs_res: Annotated[int, Option(help="DMRS resource elements in a PRB.")] = 12,
    layers: Annotated[
        str | None, Option(help="Each UE's layers, such as 2,1,1. [default: 1 each]")
    ] = None,
    mcs_table: options.McsTable = "qam64",
    target_bler: Annotated[float, Option(help="For every UE.")] = 0.1,
    detectors: options.Detectors = None,
    efficiency_weight: Annotated[float, Option(help="1: best rate; 0: cheapest detector.")] = 1.0,
    search: options.SearchName = None,
    server: Annotated[str | None, Option(help="HOST:PORT. [default: in this process]")] = None,
    models: options.Models = None,
    config: options.Config = None,
    preset: options.Preset = None,
    as_json: options.AsJson = False,
) -> None:
    """Print the grants for each snapshot of a channel file."""
    from linkadapt.files.channels import read_channels

    channels = read_channels(file, variable, axes, layout)
    count, samples, antennas, columns = channels.h.shape
    if snapshot is not None and snapshot >= count:
        raise InvalidInputError("--snapshot", f"the file has snapshots 0 to {count - 1}")
    per_ue = options.numbers("--layers", layers, int) if layers else [1] * columns
    ues = [Ue(ue, own, mcs_table, target_bler=target_bler) for ue, own in enumerate(per_ue)]
    allocation = Allocation(channels.num_prbs if prbs is None else prbs, symbols, dmrs_res)
    with ExitStack() as stack:
        selector = _selector(stack, server, models, config, preset, detectors)
        decisions = {
            index: selector.select_mcs(
                channels.estimate(index, noise_power, snr_db),
                allocation,
                ues,
                detectors=options.names(detectors or ""),
                efficiency_weight=efficiency_weight,
                search=search,
            )
            for index in (range(count) if snapshot is None else [snapshot])
        }
    note(f"{samples} samples, {antennas} antennas, {columns} layers, {allocation.num_prbs} PRBs")
    if as_json:
        print_json([{"snapshot": index, **asdict(one)} for index, one in decisions.items()])
        return
    print_table(_HEADINGS, _rows(decisions))
    if outside := sum(decision.out_of_range for decision in decisions.values()):
        note(f"{outside} snapshots are outside the training range, so their grants are cautious")


def _selector(
    stack: ExitStack,
    server: str | None,
    models: Path | None,
    config: Path | None,
    preset: str | None,
    detectors: str | None,
) -> "Client | LinkAdapter":
    if server is None:
        from linkadapt.server.settings import load_settings

        return load_settings(config, models=models, preset=preset, detectors=detectors).adapter()
    for option, value in (("--models", models), ("--preset", preset)):
        if value is not None:
            raise InvalidInputError(option, "cannot be given with --server, which has its own")
    from linkadapt.client.client import Client

    return stack.enter_context(Client(server))


def _rows(decisions: Mapping[int, Decision]) -> Iterator[tuple[object, ...]]:
    for snapshot, decision in decisions.items():
        for grant in decision.grants:
            yield (
                *(snapshot, decision.detector, grant.ue_id, grant.mcs_index),
                *(grant.modulation_order, f"{grant.code_rate:.3f}", grant.tbs_bits),
                *(f"{value:.3f}" for value in (grant.bmdr, grant.margin, grant.required_bmdr)),
                *(percent(grant.predicted_bler), "yes" if grant.target_met else "no"),
            )
