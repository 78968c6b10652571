"""What the first round's scores say about a pair's rivals, its neighbours and the style of its chain."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.assignment import assign
from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.attacks.learned.candidates import Pairs
from mixlane.attacks.learned.features import Named, PairFeatures, Table, style_features, style_table
from mixlane.attacks.learned.pieces import STYLE

_PROPAGATION_ROUNDS = 12
_UNJOINED_ODDS = 0.001
"""Leaving a piece unjoined is worth as much as a link with these odds. A wrong link costs the attacker
little, since its trip would be lost either way."""
_LINK_BONUS = 10.0
"""The trees' odds already allow for rivals, which belief propagation then counts a second time."""
_TRUSTED = 0.5
_EXTREMES = ("top_speed", "hardest_acceleration", "hardest_braking")


def best_successors(pairs: Pairs, log_odds: Floats, pieces: int) -> Ints:
    """Per piece, its successor or −1, from one sparse assignment."""
    cost = np.log(_UNJOINED_ODDS) - log_odds.astype(np.float64)
    end, start = pairs.take(cost < 0.0)
    return assign(
        np.searchsorted(end, np.arange(pieces + 1)), start.astype(np.int64), cost[cost < 0.0], pieces
    )


def marginals(pairs: Pairs, log_odds: Floats, pieces: int) -> Floats:
    """Each pair's probability given that a piece has at most one successor and one predecessor.

    This is belief propagation for data association (Williams and Lau, 2014).
    """
    odds = np.exp(np.clip(log_odds.astype(np.float64), -30.0, 12.0)) * _LINK_BONUS
    from_start = np.ones(len(odds))
    for _ in range(_PROPAGATION_ROUNDS):
        claim = odds * from_start
        from_end = odds / (1.0 + np.maximum(np.bincount(pairs.end, claim, pieces)[pairs.end] - claim, 0.0))
        from_start = 1.0 / (
            1.0 + np.maximum(np.bincount(pairs.start, from_end, pieces)[pairs.start] - from_end, 0.0)
        )
    claim = odds * from_start
    return claim / (1.0 + np.bincount(pairs.end, claim, pieces)[pairs.end])


@kernel
def kth_best(group: Ints, score: NDArray[Any], groups: int, k: int) -> Floats:
    """Per group, its ``k`` highest scores in falling order, padded with −30."""
    best = np.full((groups, k), -30.0)
    for i in range(len(group)):
        own, place = best[group[i]], k - 1
        if score[i] > own[place]:
            while place > 0 and own[place - 1] < score[i]:
                own[place], place = own[place - 1], place - 1
            own[place] = score[i]
    return best


def _pooled_style(styles: Any, neighbour: Ints) -> Any:
    """Each piece's style together with that of the pieces that follow from it along ``neighbour``."""
    pooled, reached = styles.copy(), neighbour
    for _ in range(8):
        own = np.flatnonzero(reached >= 0)
        for name in STYLE.names or ():
            combine = np.maximum if name in _EXTREMES else np.add
            pooled[name][own] = combine(pooled[name][own], styles[name][reached[own]])
        reached = np.where(reached >= 0, neighbour[reached], -1)
    return pooled


class Context:
    """From the first round's scores of ``pairs``."""

    def __init__(self, features: PairFeatures, pairs: Pairs, log_odds: Floats, with_style: bool) -> None:
        count = len(features.pieces)
        self._features, self._pairs, self._log_odds = features, pairs, log_odds
        self._chance = marginals(pairs, log_odds, count)
        self._best = {name: kth_best(own, log_odds, count, 2) for name, own in pairs._asdict().items()}
        self._successor = best_successors(pairs, log_odds, count)
        chosen = self._successor[pairs.end] == pairs.start
        self._predecessor = _links(pairs.start[chosen], pairs.end[chosen], count)
        self._chords = self._chords_by_links() if features.knowledge.sparse else None
        self._styles = None
        if with_style:
            end, start = pairs.take(chosen & (self._chance > _TRUSTED))
            ways = _links(start, end, count), _links(end, start, count)
            styles, further = features.pieces.styles, features.pieces.further
            self._styles = [style_table(_pooled_style(styles, way), further) for way in ways]

    def _chords_by_links(self) -> list[Table]:
        """The ends and the starts. A piece of one fix takes its chord from the piece it was joined to."""
        features, tables = self._features, []
        for own, link, way in (
            (features.ends, self._predecessor, 1),
            (features.starts, self._successor, -1),
        ):
            seconds = (
                np.maximum(np.abs(own["time"] - own["time"][link]), 1e-3)
                if features.in_real_time
                else features.knowledge.interval_s
            )
            known = ~np.isnan(own["step"]) | (link < 0)
            chord = {
                f"chord_v{axis}": np.where(
                    known, own[f"chord_v{axis}"], way * (own[axis] - own[axis][link]) / seconds
                )
                for axis in "xy"
            }
            speed = np.hypot(*chord.values())
            tables.append(
                own | chord | {"chord_gain": np.where(known, own["chord_gain"], way * (speed - speed[link]))}
            )
        return tables

    def features(self, rows: Ints) -> Named:
        pairs, log_odds = self._pairs.take(rows), self._log_odds[rows]
        yield from {"first_score": log_odds, "first_chance": self._chance[rows]}.items()
        yield "first_choice", self._successor[pairs.end] == pairs.start
        for name, own in pairs._asdict().items():
            best, second = self._best[name][own].T
            yield f"lead_at_{name}", log_odds - np.where(log_odds >= best, second, best)
        if self._chords:
            linked = self._features.across_a_step(pairs, *self._chords)
            yield from ((f"linked_{name}", values) for name, values in linked)
        if self._styles:
            yield from style_features(self._styles[0], self._styles[1], pairs, "chain_")
        if self._features.in_real_time:
            yield from self._neighbours(pairs)

    def _neighbours(self, pairs: Pairs) -> Named:
        """When and where the cars just ahead and just behind came out, or went in."""
        features = self._features
        for here, row, there, other_row, link in (
            ("end", pairs.end, features.starts, pairs.start, self._successor),
            ("start", pairs.start, features.ends, pairs.end, self._predecessor),
        ):
            for side in ("before", "after"):
                for nth in range(2):
                    neighbour = features.queues[f"{here}_lane_{side}"].others[row, nth]
                    theirs = np.where(neighbour >= 0, link[neighbour], -1)
                    step, dx, dy = (
                        np.where(theirs >= 0, there[name][theirs] - there[name][other_row], np.nan)
                        for name in ("time", "x", "y")
                    )
                    yield f"{here}_{side}_{nth}_later", step
                    if nth == 0:
                        yield (
                            f"{here}_{side}_ahead",
                            dx * there["ahead_x"][other_row] + dy * there["ahead_y"][other_row],
                        )
                        yield (
                            f"{here}_{side}_beside",
                            dx * there["ahead_y"][other_row] - dy * there["ahead_x"][other_row],
                        )


def _links(source: Ints, target: Ints, count: int) -> Ints:
    links = np.full(count, -1)
    links[source] = target
    return links
