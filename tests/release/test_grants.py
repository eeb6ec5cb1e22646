"""The first release's grants for 300 varied requests without state, as compare.py stored them."""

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


def assert_the_same_bmdr(ours, theirs):
    for pair in zip(ours.candidates, theirs.candidates, strict=True):
        new, old = ([(grant.modulation_order, grant.bmdr) for grant in one.grants] for one in pair)
        if [order for order, _ in new] == [order for order, _ in old]:
            assert np.array(new) == pytest.approx(np.array(old), abs=1e-3)


def test_the_grants_are_the_releases(stub):
    same, request = [], pb.ScoreGroupsRequest(groups=REQUEST.groups)
    for group in request.groups:
        varied.as_released(group)
    scores = stub.ScoreGroups(request).scores
    for group, ours, theirs in zip(request.groups, scores, RELEASED, strict=True):
        assert ours.error == theirs.error
        if varied.cuts_a_prg(group):
            assert_the_same_bmdr(ours.decision, theirs.decision)
            continue
        own, largest = varied.grant_differences(ours.decision, theirs.decision)
        assert largest < 1e-3
        if all(own) and not varied.misses_a_target(theirs.decision):
            assert ours.decision.detector == theirs.decision.detector
        same += own
    # Another processor rounds otherwise, which may tip a grant that lies on a threshold.
    assert same.count(False) <= 2 < 1800 < len(same)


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
