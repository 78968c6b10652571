"""A quick attack on a sample of a cut, which tells the search whether the settings are worth confirming."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mixlane._numeric.compiled import Bools
from mixlane.attacks.learned.tracker import QuickLearned
from mixlane.attacks.streaming import Knowledge
from mixlane.auditing.moved_attack import MovedAttack, MovedResult
from mixlane.auditing.moved_pieces import MOST_PIECES, Described, PieceDescriber, dealt
from mixlane.progress import Progress
from mixlane.releasing.clock import published_time
from mixlane.releasing.recording import ShuffledRecording
from mixlane.releasing.shuffling import Cut
from mixlane.releasing.trips import Survey
from mixlane.schemes.built_in import Disclosure
from mixlane.schemes.sending import Sent
from mixlane.traffic.observations import observe
from mixlane.traffic.site import SECTION_ROWS, Shelf
from mixlane.traffic.table import Scans, state_frame


def sample_of(survey: Survey, made: Cut) -> Bools:
    """Per trip, whether it is in the sample: about one of the sets in which the audit attacks a run.

    The set is the middle one by how closely its trips follow each other: neither night nor rush hour.
    """
    clock, sample = made.clock, np.zeros(len(survey), np.bool_)
    start = published_time(survey.end_time[0], survey.utc_offset, clock.days)
    period = np.searchsorted(clock.edges, start + survey.end_time - survey.end_time[0])
    ends = np.concatenate((period[:, :, None], survey.end_state[:, :, :2]), axis=2)
    sets = dealt(ends.min(axis=0), ends.max(axis=0), made.per_trip, MOST_PIECES[survey.timing.sparse])
    sets = sorted((own for own in sets if made.per_trip[own].any()), key=lambda own: start[own].std())
    sample[sets[len(sets) // 2]] = True
    return sample


def _described(
    knowledge: Knowledge, shelf: Shelf, part: Callable[[], Iterator[tuple[Scans, Sent]]]
) -> list[Described]:
    describer = PieceDescriber(knowledge, shelf)
    for scans, sent in part():
        messages = state_frame(scans.row_time, sent.state, None).with_columns(**sent.public)
        truth = {"time": sent.private["true_time"], "x": scans.state[:, 0], "y": scans.state[:, 1]}
        truth |= {
            "trip": sent.private["trip"],
            "vehicle": scans.vehicle,
            "pseudonym": sent.public["pseudonym"],
        }
        describer.add(observe(messages, scans.time, scans.starts), truth)
    return describer.tables()


def attack_quickly(recording: ShuffledRecording, progress: Progress) -> MovedResult:
    """Attack with the floors and the learned tracker's first round, and with no controls."""
    survey, scheme = recording.survey, Disclosure(periods=recording.made.clock.edges)
    knowledge = Knowledge(survey.timing.published_step_s, scheme=scheme, has_pseudonyms=True)
    task = partial(_described, knowledge, recording.replayed.shelf)
    parts = survey.site.map(task, recording.parts(SECTION_ROWS), "Attacking a trial", progress)
    attack = MovedAttack(knowledge, {QuickLearned.name: QuickLearned()}, controls=False)
    return attack.on([table for tables in parts for table in tables], survey.site, progress)
