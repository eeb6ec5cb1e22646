"""Reads an entry of feedback into its row, and checks it against the configuration."""

from collections.abc import Sequence
from typing import Any

from linkadapt import checks
from linkadapt.configuration import Configuration
from linkadapt.decision.mcs_tables import TableKey
from linkadapt.errors import InvalidInputError
from linkadapt.slot.fields import FEEDBACK
from linkadapt.slot.mcs_limits import table_number
from linkadapt.slot.rows import FeedbackRequest


def read_entry(given: Any, index: int, configuration: Configuration) -> FeedbackRequest:
    """From a `Feedback`, with this index in its list."""
    try:
        entry = FEEDBACK.read(given)
        if entry.mcs_table:
            entry.table = table_number(configuration.mcs_tables, TableKey(entry.mcs_table))
    except InvalidInputError as error:
        raise error.within(f"feedback[{index}]") from None
    return entry


def read_feedback(given: Sequence[Any], configuration: Configuration) -> list[FeedbackRequest]:
    checks.check_count("feedback", len(given), checks.MAX_ITEMS)
    return [read_entry(entry, index, configuration) for index, entry in enumerate(given)]
