import random

import pytest

from fuzzing import fuzz_files, fuzz_requests


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("fuzz", "cases"), [(fuzz_requests, 3000), (fuzz_files, 500)])
def test_damaged_input_gets_an_answer_or_a_clear_error(fuzz, cases):
    outcomes = fuzz(cases, random.Random(0))
    assert len(outcomes) == 2
    assert min(outcomes.values()) > cases / 20
