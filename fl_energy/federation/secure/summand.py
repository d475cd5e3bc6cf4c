"""A client's half of a secure sum (Bonawitz et al., 2017). Its secrets are on disk before anything leaves."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from fl_energy.errors import InputError, Refusal
from fl_energy.federation.secure import masks
from fl_energy.federation.secure.fixed_point import encoded
from fl_energy.federation.secure.handshake import Dealt, Ring, box_address
from fl_energy.federation.secure.masks import SHARE_BYTES, as_bytes, as_text
from fl_energy.storage import Snapshot, make_durable

# The one under way and the next.
_SUMS_KEPT = 2
# A resume repeats the sums of one round at most.
_TURNS_KEPT = 8


class Summand:
    """Every step can be repeated, and then gives what it gave before."""

    def __init__(self, file: Path, durable: bool = True) -> None:
        self._file, self._durable = file, durable
        self._state = self._stored() or Snapshot(facts={"sums": {}, "turns": {}})
        self._sums: dict[str, dict[str, Any]] = self._state.facts["sums"]

    def greet(self) -> str:
        """The public key to which peers seal their shares."""
        if "channel" not in self._state.facts:
            self._state.facts["channel"] = as_text(masks.new_key())
            self._save()
        return as_text(masks.public_key(self._channel))

    def deal(self, sum_id: str, ring: Ring, place: int, channels: list[str | None]) -> Dealt:
        """Fresh secrets for one sum or series: their public key, and for each of the circle a sealed share of both."""
        if sum_id not in self._sums:
            if not (2 <= ring.quorum <= ring.size < 2 * ring.quorum):
                raise Refusal("A secure sum needs two clients, and a quorum of more than half.")
            secrets = {"key": as_text(masks.new_key()), "seed": as_text(masks.new_key())}
            self._sums[sum_id] = {"ring": [ring.size, ring.quorum], "place": place} | secrets
            for earlier in list(self._sums)[:-_SUMS_KEPT]:
                del self._sums[earlier]
                self._state.groups.pop(earlier, None)
            self._save()
        own, ring = self._sum(sum_id)
        key, circle, channel = as_bytes(own["key"]), ring.circle(own["place"]), self._channel
        if not ring.survives_dropouts:
            return Dealt(key=as_text(masks.public_key(key)), boxes=[])
        shares = (masks.shares_of(one, len(circle), ring.shares_needed) for one in (key, as_bytes(own["seed"])))
        boxes = [
            masks.sealed(
                channel, as_bytes(cast(str, peer)), of_key + of_seed, box_address(sum_id, own["place"], holder)
            )
            for holder, peer, of_key, of_seed in zip(circle, channels, *shares, strict=True)
        ]
        return Dealt(key=as_text(masks.public_key(key)), boxes=list(map(as_text, boxes)))

    def ring_of(self, sum_id: str) -> Ring:
        return self._sum(sum_id)[1]

    def uploaded(self, sum_id: str, number: int) -> np.ndarray | None:
        """A sum's masks go on one vector only."""
        is_latest = self._sums.get(sum_id, {}).get("number") == number
        return self._state.groups.get(sum_id, {}).get("upload") if is_latest else None

    def upload(self, sum_id: str, number: int, values: np.ndarray, keys: list[str | None]) -> np.ndarray:
        """Sums in series have a `number` from 1, and no mask of the client's own.

        `keys` are the circle's, as far as they have dealt. A last term counts the clients, as a check.
        """
        own, ring = self._sum(sum_id)
        if "present" in own or number <= own.get("number", -1):
            raise Refusal("This secure sum is over.")
        if number and ring.survives_dropouts:
            raise Refusal("Peers hold shares of this client's key, so it cannot serve a series of secure sums.")
        own["pairs"] = own.get("pairs") or self._pair_seeds(sum_id, keys)
        seeds = {int(other): as_bytes(seed) for other, seed in own["pairs"].items()}
        upload = encoded(np.append(values, 1), ring.size)
        upload += masks.pair_masks(own["place"], seeds, len(upload), number)
        if not number:
            upload += masks.mask(as_bytes(own["seed"]), len(upload))
        self._state.groups[sum_id], own["number"] = {"upload": upload}, number
        self._save()
        return upload

    def takes_turn(self, turn: tuple[str, str] | None) -> bool:
        """`turn` names what is summed, and who is in the sum. It is stored with the step that follows.

        Two sums of the same terms over different clients would differ by single terms, so the second is declined.
        """
        turns = self._state.facts["turns"]
        if turn and turns.setdefault(*turn) != turn[1]:
            return False
        for earlier in list(turns)[:-_TURNS_KEPT]:
            del turns[earlier]
        return True

    def unmask(self, sum_id: str, present: Collection[int], turn: tuple[str, str] | None) -> str | None:
        """The seed of its own mask. From here on it holds to `present` as those whose terms are summed."""
        own, ring = self._sum(sum_id)
        places = _as_bits(present)
        if own.get("present", places) != places:
            raise Refusal("This secure sum has been unmasked for other clients already.")
        if not (own.get("number") == 0 and own["place"] in present and max(present) < ring.size):
            raise Refusal("This client's term is not in that secure sum.")
        if not ring.may_unmask(present):
            raise Refusal("Too few clients are left in this secure sum to hide each one.")
        if not self.takes_turn(turn):
            return None
        own["present"] = places
        self._state.groups.pop(sum_id, None)
        self._save()
        return str(own["seed"])

    def reveal(self, sum_id: str, boxes: Mapping[int, tuple[str, str]]) -> dict[int, str]:
        """For peers that are gone, by their channel key and box: a share of the seed if their term is in the sum, and
        otherwise of the key. Never of both, as `unmask` has fixed which."""
        own, _ = self._sum(sum_id)
        if "present" not in own:
            raise Refusal("This secure sum has not been unmasked.")
        present, shares = int(own["present"], 16), {}
        for sender, (peer, box) in boxes.items():
            address = box_address(sum_id, sender, own["place"])
            both = masks.unsealed(self._channel, as_bytes(peer), as_bytes(box), address)
            shares[sender] = as_text(both[SHARE_BYTES:] if present >> sender & 1 else both[:SHARE_BYTES])
        return shares

    def _pair_seeds(self, sum_id: str, keys: list[str | None]) -> dict[int, str]:
        own, ring = self._sum(sum_id)
        circle = ring.circle(own["place"])
        dealt = {other: as_bytes(key) for other, key in zip(circle, keys, strict=True) if key}
        if len(dealt) < (ring.shares_needed if ring.survives_dropouts else len(circle)):
            raise Refusal("This secure sum has too few peers to hide a client.")
        dealt.pop(own["place"], None)
        return {other: as_text(seed) for other, seed in masks.pair_seeds(as_bytes(own["key"]), dealt).items()}

    @property
    def _channel(self) -> bytes:
        return as_bytes(self._state.facts["channel"])

    def _sum(self, sum_id: str) -> tuple[dict[str, Any], Ring]:
        if sum_id not in self._sums:
            raise LookupError("no secrets were dealt for this sum")
        return self._sums[sum_id], Ring(*self._sums[sum_id]["ring"])

    def _stored(self) -> Snapshot | None:
        try:
            return Snapshot.load(self._file) if self._file.exists() else None
        except InputError:
            if self._durable:
                raise
            # Cut off while it was written. Without its secrets, no mask can be used again.
            return None

    def _save(self) -> None:
        self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if self._durable:
            self._state.save(self._file)
            make_durable(self._file)
        else:
            # A file that replaces another makes some file systems wait for the disk.
            self._file.unlink(missing_ok=True)
            self._file.write_bytes(self._state.as_bytes())


def _as_bits(places: Collection[int]) -> str:
    return f"{sum(1 << place for place in set(places)):x}"
