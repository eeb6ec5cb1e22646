"""Joins admitted groups into the columns of one batch."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, from_bytes, from_rows, zeros
from linkadapt.channel.batch import BATCH_SIZE
from linkadapt.channel.precoders import STANDARD_PRECODERS, Precoder, packed_precoder
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.receiving import ChannelSources
from linkadapt.channel.soundings import IQ_BYTES, Soundings, SrsBand
from linkadapt.columns import NONE, SRS_REPORTS, GroupRow, UeRow
from linkadapt.configuration import Configuration
from linkadapt.decision.candidates import add_waterfalls, list_candidates
from linkadapt.decision.plan import Plan
from linkadapt.decision.retransmission import HarqHistories, Resend, add_resent
from linkadapt.slot.rows import GroupRequest, UeRequest

_BATCH_BYTES = 4 << 20  # of reports and matrices, which a batch copies
_NO_SOURCES = ChannelSources(
    srs_bands=zeros(SrsBand, 0),
    iq=np.empty(0, np.int16),
    covariances=np.empty(0, np.float32),
    precoders=from_bytes(Precoder, STANDARD_PRECODERS),
    matrices=np.empty(0, np.complex64),
    qualities=zeros(LayerQuality, 0),
)


class SlotColumns(NamedTuple):
    """Groups as they were asked about: on all their PRBs, and with one layer for a codebook."""

    requests: Sequence[GroupRequest]
    groups: Records[GroupRow]
    ues: Records[UeRow]
    sources: ChannelSources
    allowed_detectors: Ints  # as in `Plan`
    resends: Sequence[Resend]  # by `UeRow.harq_history`
    histories: HarqHistories | None  # the same for kernels, if there are any

    @classmethod
    def of(cls, requests: Sequence[GroupRequest]) -> "SlotColumns":
        ues = list[UeRequest]()
        resends = list[Resend]()
        for index, group in enumerate(requests):
            group.request = index
            group.first_ue = len(ues)
            ues += group.ues
        for ue in ues:
            if ue.resend is not None:
                ue.harq_history = len(resends)
                resends.append(ue.resend)
        sources = _join_given(requests, _join_soundings(ues))
        width = max([len(group.allowed_detectors) for group in requests])
        allowed = [(*group.allowed_detectors, *[NONE] * width)[:width] for group in requests]
        return cls(
            requests,
            from_rows(GroupRow, requests),
            from_rows(UeRow, ues),
            sources,
            np.array(allowed, np.int64),
            resends,
            HarqHistories.of(resends) if resends else None,
        )

    def plan(
        self, groups: Records[GroupRow], ues: Records[UeRow], configuration: Configuration
    ) -> Plan:
        """For its own rows, or for variants of them."""
        mcs_tables = configuration.mcs_tables.records
        tables = configuration.tables
        candidates = list_candidates(groups, ues, mcs_tables)
        add_waterfalls(candidates, tables.cer)
        if self.histories is not None:
            add_resent(groups, ues, self.histories, mcs_tables, tables, candidates)
        return Plan(groups, ues, candidates, self.allowed_detectors)


def plan_of(requests: Sequence[GroupRequest], configuration: Configuration) -> Plan:
    """For groups that are served as they are, on channels that the caller has."""
    requested = SlotColumns.of(requests)
    return requested.plan(requested.groups, requested.ues, configuration)


def _join_soundings(ues: Sequence[UeRequest]) -> ChannelSources:
    """Also tells each UE where its own lie. A UE that is in several groups is there once."""
    starts: dict[Soundings, tuple[int, int, int]] = {}
    covariances = []
    given_precoders: list[bytes] = []
    num_bands = num_values = num_entries = 0
    for ue in ues:
        if (soundings := ue.soundings) is None:
            continue
        if soundings not in starts:
            first_covariance = NONE
            if soundings.long_term:
                first_covariance = num_entries
                covariances.append(soundings.long_term.covariance.data)
                num_entries += soundings.num_antennas**2
            starts[soundings] = num_bands, num_values, first_covariance
            num_bands += len(soundings.srs_bands)
            num_values += soundings.iq_bytes // IQ_BYTES
        ue.first_band, ue.first_iq, ue.first_covariance = starts[soundings]
        ue.srs_ageing = soundings.long_term.ageing if soundings.long_term else 0.0
        ue.num_bands = len(soundings.srs_bands)
        if ue.srs is not None and ue.srs.precoder is not None:
            ue.precoder = len(STANDARD_PRECODERS) + len(given_precoders)
            given_precoders.append(packed_precoder(ue.srs.precoder))
    if not starts:
        return _NO_SOURCES
    precoders = _NO_SOURCES.precoders
    if given_precoders:
        precoders = from_bytes(Precoder, [*STANDARD_PRECODERS, *given_precoders])
    srs_bands = from_bytes(SrsBand, [soundings.packed_bands for soundings in starts])
    matrices = [report.iq.data for soundings in starts for report in soundings.reports]
    iq = np.frombuffer(bytearray().join(matrices), np.int16)
    joined = np.frombuffer(bytearray().join(covariances), np.float32)
    return ChannelSources(
        srs_bands, iq, joined, precoders, _NO_SOURCES.matrices, _NO_SOURCES.qualities
    )


def _join_given(requests: Sequence[GroupRequest], sources: ChannelSources) -> ChannelSources:
    """Adds the groups' own matrices, and tells each group where they lie."""
    matrices = []
    qualities = []
    num_values = num_qualities = 0
    for group in requests:
        if group.matrices is not None:
            group.first_value = num_values
            num_values += group.matrices.size
            matrices.append(group.matrices.data)
        if group.qualities:
            group.first_quality = num_qualities
            num_qualities += group.num_layers
            qualities.append(group.qualities)
    if not matrices:
        return sources
    joined = np.frombuffer(bytearray().join(matrices), np.complex64)
    return sources._replace(matrices=joined, qualities=from_bytes(LayerQuality, qualities))


def in_batches(groups: Iterator[GroupRequest]) -> Iterator[list[GroupRequest]]:
    """Cuts groups into runs that each make one batch, and so bounds the memory that a message of
    any size takes. A busy cell's slot is a single run."""
    batch: list[GroupRequest] = []
    samples = layers = size_bytes = 0
    for group in groups:
        # Reports give at most a sample for each PRB, and a codebook's usual rank is up to 2.
        group_samples = group.num_prbs if group.source == SRS_REPORTS else group.num_matrices
        group_layers = group.num_layers * (2 if group.has_codebook_choice else 1)
        if batch and (
            (samples + group_samples) * max(layers, group_layers) > BATCH_SIZE
            or size_bytes + group.size_bytes > _BATCH_BYTES
        ):
            yield batch
            batch = []
            samples = layers = size_bytes = 0
        batch.append(group)
        samples += group_samples
        layers = max(layers, group_layers)
        size_bytes += group.size_bytes
    if batch:
        yield batch
