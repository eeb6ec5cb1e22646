"""The first release's grants for 300 varied requests without state, from store_grants.py."""

import numpy as np
import pytest

from linkadapt.v1 import link_adaptation_pb2 as pb
from release import varied
from release.checkout import STORED
from serving import Stream, serving

MESSAGES = np.load(STORED / "grants.npz")
REQUEST = pb.ScoreGroupsRequest.FromString(MESSAGES["request"].tobytes())
RELEASED = pb.ScoreGroupsResponse.FromString(MESSAGES["reply"].tobytes()).scores


@pytest.fixture(scope="module")
def stub(bundle, tmp_path_factory):
    models = varied.with_common_order(bundle.folder, tmp_path_factory.mktemp("models") / "bundle")
    with serving(models=models, detectors=varied.DETECTORS, mcs_tables=varied.MCS_TABLES) as (
        _,
        own,
    ):
        yield own


def test_the_predictions_are_the_releases_and_so_are_most_grants(stub):
    """The rule for the MCS is another. A report also loses its timing, which turns the phases
    between UEs, and those bear on a non-linear detector."""
    request = pb.ScoreGroupsRequest(groups=REQUEST.groups)
    for group in request.groups:
        varied.as_released(group)
    same, efficiencies, differences = [], np.zeros(2), {False: [], True: []}
    scores = stub.ScoreGroups(request).scores
    for group, ours, theirs in zip(request.groups, scores, RELEASED, strict=True):
        assert ours.error == theirs.error
        for new, old in zip(ours.decision.candidates, theirs.decision.candidates, strict=True):
            assert (new.detector, new.out_of_range) == (old.detector, old.out_of_range)
            pairs = list(zip(new.grants, old.grants, strict=True))
            same += [own.mcs_index == released.mcs_index for own, released in pairs]
            if all(own.modulation_order == released.modulation_order for own, released in pairs):
                is_turned = new.detector != "lmmse" and not group.channel.HasField("h")
                differences[is_turned] += [abs(own.bmdr - released.bmdr) for own, released in pairs]
            efficiencies += [
                sum(one.modulation_order * one.code_rate * (1 - one.predicted_bler) for one in side)
                for side in (new.grants, old.grants)
            ]
    assert len(same) > 1800
    assert max(differences[False]) < 1e-3
    assert np.mean(differences[True]) < 2e-3
    assert np.mean(same) > 0.9
    assert efficiencies[0] >= 0.998 * efficiencies[1]


def test_a_groups_grants_do_not_depend_on_the_others_in_its_slot(stub):
    def decide(stream, order):
        reply = stream.ask(groups=[REQUEST.groups[i] for i in order], with_candidates=True)
        for result in reply.results:
            result.decision.ClearField("decision_id")
        return dict(zip(order, reply.results, strict=True))

    order = np.random.default_rng(0).permutation(len(REQUEST.groups)).tolist()
    with Stream(stub) as stream:
        alone = {index: decide(stream, [index])[index] for index in order}
        assert decide(stream, order) == alone
        assert decide(stream, order[::-7]) == {index: alone[index] for index in order[::-7]}
