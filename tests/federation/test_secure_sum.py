"""The protocol by itself: real clients' actions, behind a grid that loses what it is told to."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Message
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_energy import RunError
from fl_energy.config.data_settings import Preparation
from fl_energy.config.schemes import Sends
from fl_energy.errors import Refusal
from fl_energy.federation.client.participant import ACTIONS, MESSAGE_TYPES, ClientSettings, Participant
from fl_energy.federation.client.secure_replies import masked_where_due
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import MessageType, SiteRequest, Summable
from fl_energy.federation.secure import masks
from fl_energy.federation.secure.fixed_point import RESOLUTION, OutOfRangeError, decoded, encoded, largest_term
from fl_energy.federation.secure.handshake import MASKED, Ring
from fl_energy.federation.secure.sums import SecureSums
from fl_energy.runs.paths import RunPaths
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.training.networks.scheduling import carry_out

STAGES = [f"query.sum_{stage}" for stage in ("greet", "deal", "term", "unmask", "reveal")]
GREET, DEAL, TERM, UNMASK, REVEAL = STAGES
TYPES = MESSAGE_TYPES | {TERM: MessageType(TERM, SiteRequest, Summable, Sends.COUNTS)}


class Fleet:
    """`leaves` has, by client, the stage from which on it is silent."""

    def __init__(self, folder, terms, leaves=None, tolerant=True):
        act_as_server()
        self.tolerant = tolerant
        self.terms, self.leaves, self.heard = np.array(terms, float), leaves or {}, []
        self.clients = [
            Participant(ClientSettings(f"c{number}", [], RunPaths(Path(folder)), may_pool=False))
            for number in range(len(terms))
        ]
        self.restart_server()

    def restart_server(self):
        self.sums = SecureSums(
            Link(self, {node: f"c{node}" for node in range(len(self.terms))}, tolerant=self.tolerant), Preparation()
        )

    def answer(self, node, kind, request):
        client = Participant(self.clients[node].settings)

        def work():
            yield from ()
            return Summable(arrays={"term": self.terms[node]}) if kind == TERM else ACTIONS[kind](client, request)

        return carry_out(masked_where_due(client, TYPES[kind], request, work))

    def send_and_receive(self, messages, timeout=None):
        for message in messages:
            node, kind = message.metadata.dst_node_id, message.metadata.message_type
            request = TYPES[kind].request.of(message)
            if node not in self.leaves or STAGES.index(kind) < STAGES.index(self.leaves[node]):
                reply = self.answer(node, kind, request)
                self.heard.append((kind, node, request, reply))
                yield Message(reply.to_records(), reply_to=message)

    def total(self, turn="one"):
        request = SiteRequest(preparation=Preparation())
        return self.sums.of([Message(request.to_records(), node, TERM) for node in self.sums.link.clients], turn)

    def told(self, kind):
        return [(node, request, reply) for heard, node, request, reply in self.heard if heard == kind]


def terms_of(clients, size=5):
    return np.random.default_rng(clients).normal(0, 100, (clients, size))


@given(st.lists(st.sampled_from([None] * 7 + STAGES), min_size=2, max_size=8))
def test_dropouts_at_any_stage_are_survived_down_to_the_quorum(stages):
    leaves, quorum = {node: stage for node, stage in enumerate(stages) if stage}, len(stages) // 2 + 1
    uploaded = [node for node, stage in enumerate(stages) if stage in (None, UNMASK, REVEAL)]
    with tempfile.TemporaryDirectory() as folder:
        fleet = Fleet(folder, terms_of(len(stages)), leaves)
        total = fleet.total()
    needs_shares = TERM in stages or UNMASK in stages
    if stages.count(None) + (0 if needs_shares else stages.count(REVEAL)) >= quorum:
        assert total.nodes == uploaded
        np.testing.assert_allclose(
            total.values, fleet.terms[uploaded].sum(0), rtol=0, atol=len(stages) * RESOLUTION / 2
        )
    else:
        assert total is None
    if len(uploaded) < quorum:
        assert not fleet.told(UNMASK) and not fleet.told(REVEAL)


@settings(max_examples=3)
@given(st.dictionaries(st.integers(0, 39), st.sampled_from(STAGES), min_size=5, max_size=8))
def test_a_large_sum_masks_among_peers_and_survives_dropouts_too(leaves):
    with tempfile.TemporaryDirectory() as folder:
        fleet = Fleet(folder, terms_of(40), leaves)
        total = fleet.total()
    uploaded = [node for node in range(40) if leaves.get(node) in (None, UNMASK, REVEAL)]
    np.testing.assert_allclose(total.values, fleet.terms[uploaded].sum(0), rtol=0, atol=20 * RESOLUTION)
    assert len(Ring(1000, 501).circle(0)) == 41


def test_a_ring_that_falls_into_parts_is_not_unmasked():
    ring = Ring(200, 101)
    assert ring.may_unmask(range(30, 200)) and not ring.may_unmask([*range(20, 100), *range(120, 200)])


def test_one_that_has_left_gives_up_its_key_or_its_seed_and_never_both(tmp_path):
    fleet = Fleet(tmp_path, terms_of(7), {0: TERM, 1: UNMASK})
    fleet.total()
    offers = {node: dict(request.deal) for node, request, _ in fleet.told(DEAL)}
    sum_id, place = offers[0]["id"], {node: offer["place"] for node, offer in offers.items()}
    for gone, kind in ((0, "key"), (1, "seed")):
        shares = {place[node]: reply.shares[place[gone]] for node, _, reply in fleet.told(REVEAL)}
        secret = masks.recovered({rank: masks.as_bytes(share) for rank, share in shares.items()})
        assert masks.as_text(secret) == fleet.clients[gone].summand()._sums[sum_id][kind]
    # To get the other kind, a server would have to say that other clients are present.
    for present in (set(place.values()), set(place.values()) - {place[0], place[1]}):
        with pytest.raises(Refusal, match="unmasked for other clients"):
            fleet.clients[2].summand().unmask(sum_id, present, None)


def test_a_client_does_not_help_below_the_quorum_or_before_it_knows_who_is_present(tmp_path):
    fleet = Fleet(tmp_path, terms_of(5), dict.fromkeys(range(5), UNMASK))
    assert fleet.total() is None
    offer = dict(fleet.told(DEAL)[0][1].deal)
    summand = fleet.clients[0].summand()
    with pytest.raises(Refusal, match="Too few"):
        summand.unmask(offer["id"], {offer["place"], (offer["place"] + 1) % 5}, None)
    with pytest.raises(Refusal, match="not been unmasked"):
        summand.reveal(offer["id"], {})
    with pytest.raises(Refusal, match="more than half"):
        summand.deal("another", Ring(4, 2), 0, offer["channels"][:4])


def test_a_replayed_request_never_puts_the_same_mask_on_another_vector(tmp_path):
    fleet = Fleet(tmp_path, terms_of(3), dict.fromkeys(range(3), UNMASK))
    fleet.total()
    node, request, first = fleet.told(TERM)[0]
    fleet.terms += 1
    np.testing.assert_array_equal(fleet.answer(node, TERM, request).arrays[MASKED], first.arrays[MASKED])

    fleet.leaves = {}
    fleet.restart_server()
    np.testing.assert_allclose(fleet.total().values, fleet.terms.sum(0), atol=1e-6)
    _, request, second = fleet.told(TERM)[3]
    assert np.abs(decoded(second.arrays[MASKED] - first.arrays[MASKED])).min() > 100
    with pytest.raises(Refusal, match="is over"):
        fleet.answer(node, TERM, request)


def test_the_same_terms_are_not_summed_again_without_one_of_them(tmp_path):
    fleet = Fleet(tmp_path, terms_of(5))
    assert fleet.total("round 1") and fleet.total("round 1")
    fleet.leaves = {0: GREET}
    fleet.restart_server()
    assert fleet.total("round 1") is None and fleet.total("round 2").nodes == [1, 2, 3, 4]


@pytest.mark.parametrize("tolerant_at_first", [False, True])
def test_nor_are_they_in_a_series(tmp_path, tolerant_at_first):
    fleet = Fleet(tmp_path, terms_of(5), tolerant=tolerant_at_first)
    assert fleet.total("round 1")
    fleet.terms, fleet.tolerant, fleet.heard = fleet.terms[:4], False, []
    fleet.restart_server()
    assert fleet.total("round 1") is None and not any(reply.arrays for *_, reply in fleet.told(TERM))
    np.testing.assert_allclose(fleet.total("round 2").values, fleet.terms.sum(0), atol=1e-6)


def test_a_steady_sum_takes_two_messages(tmp_path):
    fleet = Fleet(tmp_path, terms_of(3))
    fleet.total()
    fleet.heard.clear()
    np.testing.assert_allclose(fleet.total("two").values, fleet.terms.sum(0), atol=1e-6)
    assert [kind for kind, node, *_ in fleet.heard if node == 0] == [TERM, UNMASK]


@pytest.mark.parametrize("clients", [2, 5, 40])
def test_where_none_may_fail_one_deal_serves_sums_of_one_message_with_new_masks(tmp_path, clients):
    fleet = Fleet(tmp_path, terms_of(clients), tolerant=False)
    for turn in "abc":
        np.testing.assert_allclose(fleet.total(turn).values, fleet.terms.sum(0), rtol=0, atol=clients * RESOLUTION)
    assert [kind for kind, node, *_ in fleet.heard if node == 0] == [GREET, DEAL, TERM, TERM, TERM]
    uploads = [reply.arrays[MASKED] for node, _, reply in fleet.told(TERM) if node == 0]
    bare = encoded(np.append(fleet.terms[0], 1), clients)
    # Masks that were one stream at two offsets would share values.
    assert len({*np.concatenate([one - bare for one in uploads]).tolist(), 0}) == 3 * len(bare) + 1


def test_a_series_repeats_its_latest_upload_and_refuses_an_earlier_one(tmp_path):
    fleet = Fleet(tmp_path, terms_of(3), tolerant=False)
    assert fleet.total("a") and fleet.total("b")
    (_, first, _), (_, second, upload) = (one for one in fleet.told(TERM) if one[0] == 0)
    fleet.terms += 1
    np.testing.assert_array_equal(fleet.answer(0, TERM, second).arrays[MASKED], upload.arrays[MASKED])
    with pytest.raises(Refusal, match="is over"):
        fleet.answer(0, TERM, first)
    with pytest.raises(Refusal, match="not in that secure sum"):
        fleet.clients[0].summand().unmask(second.sum.id, {0, 1, 2}, None)


def test_a_series_needs_all_peers_and_a_key_that_nobody_can_recover(tmp_path):
    summand = Fleet(tmp_path, terms_of(3)).clients[0].summand()
    channels = [summand.greet()] * 3
    key = summand.deal("shared out", Ring(3, 2), 0, channels).key
    with pytest.raises(Refusal, match="hold shares"):
        summand.upload("shared out", 1, np.ones(2), [key] * 3)
    key = summand.deal("whole", Ring(40, 40), 0, []).key
    with pytest.raises(Refusal, match="too few peers"):
        summand.upload("whole", 1, np.ones(2), [None] + [key] * 24)


def test_masks_that_do_not_cancel_are_an_error(tmp_path):
    class Careless(Fleet):
        def answer(self, node, kind, request):
            if kind == TERM and node == 0:
                request.sum.keys.reverse()
            return super().answer(node, kind, request)

    with pytest.raises(RunError, match="did not cancel"):
        Careless(tmp_path, terms_of(4)).total()


@given(st.integers(2, 3000), st.sampled_from([-1, 1]))
def test_the_largest_terms_do_not_wrap_and_larger_ones_are_an_error(count, sign):
    term = sign * largest_term(count) * (1 - 2.0**-30)
    total = np.sum([encoded(np.array([term]), count)] * count, axis=0, dtype=np.uint64)
    assert decoded(total)[0] == pytest.approx(count * term, rel=1e-12)
    for bad in (sign * largest_term(count), sign * math.inf, math.nan):
        with pytest.raises(OutOfRangeError):
            encoded(np.array([0, bad]), count)


def test_a_mask_is_chacha20s_key_stream():
    """The first test vector of RFC 8439, A.1."""
    assert masks.mask(bytes(32), 2).tobytes().hex() == "76b8e0ada0f13d90405d6ae55386bd28"


@pytest.mark.parametrize("stage", [None, TERM, UNMASK])
def test_where_all_must_remain_no_shares_are_dealt_and_a_dropout_gives_no_sum(tmp_path, stage):
    fleet = Fleet(tmp_path, terms_of(4), stage and {0: stage})
    fleet.sums.least_share = 1
    total = fleet.total()
    assert [reply.dealt.boxes for *_, reply in fleet.told(DEAL)] == [[]] * 4
    if stage:
        assert total is None and not fleet.told(REVEAL)
    else:
        np.testing.assert_allclose(total.values, fleet.terms.sum(0), atol=1e-6)


def test_a_simulated_client_whose_secrets_were_cut_off_starts_afresh(tmp_path):
    fleet = Fleet(tmp_path, terms_of(3))
    fleet.total()
    file = fleet.clients[0].paths.sum_secrets("c0")
    file.write_bytes(file.read_bytes()[:40])
    fleet.restart_server()
    np.testing.assert_allclose(fleet.total("two").values, fleet.terms.sum(0), atol=1e-6)
