"""Checks how a UE's channel is to come from its SRS."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from linkadapt import checks
from linkadapt.arrays import Complex, Records
from linkadapt.channel import srs
from linkadapt.channel.estimate import complex_array
from linkadapt.channel.pieces import Piece
from linkadapt.channel.srs import UnscaledReport
from linkadapt.errors import InvalidInputError
from linkadapt.nr.codebook import Coherence
from linkadapt.request.constraints import MAX_LAYERS_PER_UE
from linkadapt.values import Codebook, SrsReport, SrsSource

# These keep a channel's square within the range of a double, and are far beyond any real UE.
_MAX_POWER_OFFSET_DB = 100
_MAX_PRECODER = 1e3
_REPORT_SIZES = (
    "iq_representation",
    "num_ports",
    "num_antennas",
    "num_prgs",
    "prg_size",
    "start_prb",
)


class CheckedSource(NamedTuple):
    """The fields of `SrsSource`."""

    report: Records[Piece] | UnscaledReport | None = None  # None takes the UE's stored one
    power_offset_db: float = 0.0
    precoder: Complex | None = None  # complex128, [ports, layers]
    codebook: Codebook | None = None


def check_source(field: str, source: SrsSource) -> CheckedSource:
    checks.instance(field, source, SrsSource)
    report = None if source.report is None else check_report(f"{field}.report", source.report)
    return with_report(field, report, source.power_offset_db, source.precoder, source.codebook)


def with_report(
    field: str,
    report: Records[Piece] | UnscaledReport | None,
    power_offset_db: float,
    precoder: ArrayLike | None,
    codebook: Codebook | None,
) -> CheckedSource:
    """Checks the other fields."""
    try:
        most = _MAX_POWER_OFFSET_DB
        offset_db = checks.number("power_offset_db", power_offset_db, -most, most)
        if codebook is not None:
            _check_codebook(codebook, has_precoder=precoder is not None)
        matrix = None if precoder is None else _precoder(precoder)
    except InvalidInputError as error:
        raise error.within(field) from None
    return CheckedSource(report, offset_db, matrix, codebook)


def check_report(field: str, report: SrsReport) -> Records[Piece] | UnscaledReport:
    checks.instance(field, report, SrsReport)
    try:
        sizes = [
            checks.whole_number(name, getattr(report, name), 0, checks.MAX_UINT32)
            for name in _REPORT_SIZES
        ]
        unscaled = srs.read_report(
            checks.whole_number("slot", report.slot, 0, checks.MAX_SLOT),
            srs.Layout(*sizes),
            checks.instance("channel_matrix", report.channel_matrix, bytes),
            report.estimate_noise,
        )
        if report.snr_db is None:
            return unscaled
        return unscaled.at_snr(
            checks.number("snr_db", report.snr_db, -srs.MAX_SNR_DB, srs.MAX_SNR_DB)
        )
    except InvalidInputError as error:
        raise error.within(field) from None


def _check_codebook(codebook: Codebook, has_precoder: bool) -> None:
    checks.instance("codebook", codebook, Codebook)
    if has_precoder:
        raise InvalidInputError("precoder", "cannot be set with codebook")
    if codebook.max_rank is not None:
        checks.whole_number("codebook.max_rank", codebook.max_rank, 1, MAX_LAYERS_PER_UE)
    checks.one_of("codebook.coherence", codebook.coherence, Coherence)


def _precoder(values: ArrayLike) -> Complex:
    precoder = complex_array("precoder", values)
    with np.errstate(invalid="ignore", over="ignore"):
        if not (abs(precoder) <= _MAX_PRECODER).all():
            raise InvalidInputError("precoder", f"holds NaN or a magnitude above {_MAX_PRECODER:g}")
    return precoder
