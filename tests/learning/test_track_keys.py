import numba

from linkadapt.arrays import from_columns
from linkadapt.columns import UeRow
from linkadapt.learning.track_keys import NO_BAND, pair_key, partners_key


@numba.njit
def keys(start_prb, num_prbs, ues):
    band = pair_key(start_prb, num_prbs)
    return pair_key(band, 2), partners_key(band, 5, ues), partners_key(NO_BAND, 1, ues[:1])


def test_the_keys_are_those_that_the_first_release_stored():
    """It took Python's hash of these tuples."""
    expected = hash(((7, 24), 2)), hash(((7, 24), 5, 0, 17, 2**32 - 1)), hash(((), 1, 17))
    assert keys(7, 24, from_columns(UeRow, 3, ue_id=[17, 2**32 - 1, 0])) == expected
