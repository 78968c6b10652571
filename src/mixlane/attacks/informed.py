"""The tracker ``informed``, which knows the scheme and that cars keep their lanes.

All settings here come from a random search on simulated and real traffic.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from mixlane.attacks import kalman
from mixlane.attacks.by_pseudonym import PseudonymAttempt
from mixlane.attacks.filtering import KalmanSettings
from mixlane.attacks.kalman import FilterAttempt, Filtering
from mixlane.attacks.rejoining import GapModel
from mixlane.attacks.streaming import Attempt, Knowledge, StreamingTracker
from mixlane.attacks.unmixing import UnmixingSettings
from mixlane.schemes.built_in import Silence

_LANE_WEIGHT_UNDER_MERGING = 14.0
"""Merged cars mostly stand side by side, so the lane is the best clue to who is who."""
LANE_WEIGHT_UNDER_NOISE = 2.0
_FORMATIONS = (
    {"merge_radius": 0.4, "formation": 1.0, "memory_s": 3.0},  # only points that have fully merged
    {"merge_radius": 1.0, "formation": 3.3, "memory_s": 0.6},  # queues, whose cars are a lane apart
    {"merge_radius": 2.5, "formation": 3.3, "memory_s": 0.6},  # queues, and points that are merely close
    {"merge_radius": 1.5, "formation": 1.5, "memory_s": 5.0},  # overtaking, which goes on while merged
)
_USUAL_PRICE = 0.135
"""β × rms² in city traffic, for when the price is not known."""
_UNKNOWN_SILENCES = (Silence(0.0, 30.0), Silence(0.0, 180.0, while_slow=True))
"""Against an unknown scheme: pauses on the move, and pauses as long as a wait at a signal."""
_BETWEEN_LISTENERS = (
    GapModel(0.0, 30.0, moving_s=30.0, drift=0.4, reward=14.0),  # narrow blind spots
    GapModel(0.0, 180.0, moving_s=180.0, drift=0.1, reward=20.0),  # an open road
    GapModel(0.0, 180.0, moving_s=180.0, drift=0.5, reward=20.0),  # turns and signals
    GapModel(0.0, 180.0, moving_s=9.0, drift=1.5, reward=18.0),  # a wait just out of range
)
"""These are reasoned from the other models, and were not searched for."""


def unmixing_settings(knowledge: Knowledge) -> list[UnmixingSettings]:
    """Three settings for undoing the mechanism, best first. They err in different places, and so can vote."""
    price = knowledge.scheme.price or _USUAL_PRICE / max(knowledge.rms, 0.01) ** 2
    usual = UnmixingSettings(
        price,
        coast_s=3.5 * knowledge.interval_s + knowledge.usual_loss_s,
        tau=knowledge.tau,
        pull=knowledge.scheme.pull or 1.0,
    )
    return [
        usual,
        usual._replace(lane_weight=5.0, repulsion=0.1, memory_s=2.0),  # trusts the room that cars take
        usual._replace(memory_s=8.0, lateral_gain=0.1, sharpness=1.5),  # trusts lanes and old velocities
    ]


def against_partial_pull(knowledge: Knowledge) -> list[KalmanSettings | UnmixingSettings]:
    """Settings for points that never quite merge, best first.

    Such points keep their vehicles' order, so it pays to trust them, and to assume little about lanes.
    """
    with_jumps, _, by_position = kalman.against_merging(knowledge)
    usual = unmixing_settings(knowledge)[0]
    trusting = usual._replace(
        lane_weight=1.0,
        velocity_weight=1.0,
        position_gain=1.0,
        lateral_gain=1.0,
        memory_s=np.inf,
        repulsion=0.0,
    )
    return [with_jumps, by_position, trusting, usual]


def best_against_pull(knowledge: Knowledge) -> Sequence[KalmanSettings | UnmixingSettings]:
    return against_partial_pull(knowledge) if knowledge.scheme.keeps_places else unmixing_settings(knowledge)


def _against_merging(knowledge: Knowledge) -> list[KalmanSettings | UnmixingSettings]:
    """Settings that keep formations, for short encounters, and those that undo the mechanism, for queues."""
    formations = [
        plain._replace(lane_weight=_LANE_WEIGHT_UNDER_MERGING, **formation)
        for plain, formation in product(kalman.against_merging(knowledge), _FORMATIONS)
    ]
    partial = against_partial_pull(knowledge) if knowledge.scheme.keeps_places else []
    return list(
        dict.fromkeys([*partial, *formations, *(unmixing_settings(knowledge) if knowledge.rms else ())])
    )


def _against_noise(knowledge: Knowledge) -> list[KalmanSettings]:
    """Settings for noisy messages that end a track early, and leave it to rejoining to mend the break."""
    coast = 0.4 * knowledge.coast_s
    return [
        plain._replace(lane_weight=LANE_WEIGHT_UNDER_NOISE, coast_s=coast)
        for plain in (*kalman.all_against_noise(knowledge), kalman.against_noise_in_queues(knowledge))
    ]


def _across_jumps(
    knowledge: Knowledge, filters: Sequence[KalmanSettings | UnmixingSettings]
) -> list[Attempt]:
    longest = knowledge.coast_s + 2.0
    gaps = GapModel(shortest_s=0.0, longest_s=longest, moving_s=longest, drift=1.0, reward=14.0)
    return [FilterAttempt(Filtering(settings), gaps) for settings in filters]


def _giving_up_early(knowledge: Knowledge) -> Filtering:
    """A filter that ends a track as soon as it falls silent, since coasting only steals others' messages."""
    coast = 1.5 * knowledge.interval_s + knowledge.usual_loss_s
    return Filtering(kalman.for_true_states(knowledge)._replace(coast_s=coast))


def _between_listeners(knowledge: Knowledge) -> list[Attempt]:
    filtering = _giving_up_early(knowledge)
    if knowledge.scheme.merges_points and knowledge.rms:
        filtering = Filtering(best_against_pull(knowledge)[0])
    return [FilterAttempt(filtering, gaps) for gaps in _BETWEEN_LISTENERS]


def _across_silence(knowledge: Knowledge, silence: Silence) -> list[Attempt]:
    step = knowledge.interval_s
    if silence.while_slow:  # a few seconds of braking and pulling away, and a wait in between
        models = [
            GapModel(0.0, silence.longest_s, moving_s=moving, drift=drift, reward=reward)
            for moving, drift, reward in product((3.0, 5.0, 9.0), (0.7, 1.5), (13.0, 18.0))
        ]
    else:  # from steady motorway driving to stop-and-go
        longest = silence.longest_s + 2.0 * step + knowledge.longest_loss_s
        models = [
            GapModel(silence.shortest_s - step, longest, moving_s=longest, drift=drift, reward=reward)
            for drift, reward in product((0.15, 0.4, 1.0), (14.0, 20.0))
        ]
    return [FilterAttempt(_giving_up_early(knowledge), gaps) for gaps in models]


def _across_borders(knowledge: Knowledge, period_s: float) -> Attempt:
    gaps = GapModel(0.0, longest_s=8.0, moving_s=8.0, drift=0.4, reward=14.0, time_shift_s=period_s)
    return PseudonymAttempt(None if knowledge.sparse else gaps)  # sparse pieces end far from their borders


class Informed(StreamingTracker):
    """Kalman filters that keep lanes and formations, whose tracks are rejoined across jumps and silences."""

    name = "informed"

    def attempts(self, knowledge: Knowledge) -> list[Attempt]:
        attempts = self._against_scheme(knowledge)
        if knowledge.blind_spots:
            attempts += _between_listeners(knowledge)
        if knowledge.has_pseudonyms and knowledge.misses_messages:
            models = (one.gaps for one in attempts if isinstance(one, FilterAttempt))
            attempts += [PseudonymAttempt(gaps) for gaps in dict.fromkeys(models) if gaps]
        return attempts

    def _against_scheme(self, knowledge: Knowledge) -> list[Attempt]:
        scheme = knowledge.scheme
        if scheme.periods:
            return [_across_borders(knowledge, float(np.diff(scheme.periods).max()))]
        if scheme.merges_points:
            return _across_jumps(knowledge, _against_merging(knowledge))
        if scheme.silence:
            return _across_silence(knowledge, scheme.silence)
        if scheme.known:
            return _across_jumps(knowledge, _against_noise(knowledge))
        attempts = [one for silence in _UNKNOWN_SILENCES for one in _across_silence(knowledge, silence)]
        filters = [*_against_noise(knowledge), *(_against_merging(knowledge) if knowledge.rms else ())]
        return attempts + _across_jumps(knowledge, filters)
