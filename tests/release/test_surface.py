"""A program written against a release keeps working."""

from pathlib import Path

import pytest

from release.surface import PARTS

RELEASED = Path(__file__).with_name("surface.txt").read_text().splitlines()


@pytest.mark.parametrize("name", PARTS)
def test_all_that_was_released_is_still_there(name):
    facts, first_words = PARTS[name]
    released = {line for line in RELEASED if line.split()[0] in first_words}
    assert len(released) > 20
    assert released - set(facts()) == set()
