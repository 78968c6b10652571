"""Describing a pair of one piece's end and another's start by numbers that trees can split on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.attacks.learned.candidates import Pairs
from mixlane.attacks.learned.pieces import CHORD, Pieces, Records
from mixlane.attacks.streaming import Knowledge

Table = dict[str, NDArray[Any]]
Named = Iterator[tuple[str, NDArray[Any]]]

_NEIGHBOURS = 32
_HEADING_WEIGHT_M = 30.0
"""Ends count as neighbours if they are near in place and direction. A right angle counts as about 40 m."""
_BLOCK_ROWS = 1 << 15
_NEAR_M, _LANE_M, _NEAR_S = 35.0, 1.6, 240.0


def _plain(records: Records) -> Table:
    """Contiguous columns, which are much quicker to gather from."""
    heading = records["heading"]
    table = {name: np.ascontiguousarray(records[name]) for name in ("time", "x", "y")}
    small = {name: records[name] for name in ("vx", "vy", "speed", "heading")}
    small |= {"ahead_x": np.nan_to_num(np.cos(heading)), "ahead_y": np.nan_to_num(np.sin(heading))}
    for name in ("acceleration", "turn_rate"):
        small |= {f"{name}_{i}": values for i, values in enumerate(records[name].T)}
    return table | {name: values.astype(np.float32) for name, values in small.items()}


def _against_the_place(table: Table) -> Table:
    """How an end differs from the others at its place. This survives bends and moves in time."""
    directions = (_HEADING_WEIGHT_M * table[f"ahead_{axis}"] for axis in "xy")
    places = np.column_stack([table["x"], table["y"], *directions])
    tree, blocks = KDTree(places), []
    for first in range(0, len(places), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        near = tree.query(places[rows], k=range(1, min(2 * _NEIGHBOURS, len(places)) + 1))[1]
        dx, dy = (table[axis][rows, None] - table[axis][near] for axis in "xy")
        across, speed = dx * table["ahead_y"][near] - dy * table["ahead_x"][near], table["speed"][rows]
        blocks.append(
            {
                "offset": np.median(across, axis=1),
                "offset_rank": (across > 0).mean(axis=1),
                "relative_speed": np.log((speed + 1.0) / (np.median(table["speed"][near], axis=1) + 1.0)),
                "speed_rank": (speed[:, None] > table["speed"][near]).mean(axis=1),
            }
        )
    return {name: np.concatenate([block[name] for block in blocks], dtype=np.float32) for name in blocks[0]}


def velocity_at(records: Records) -> Floats:
    """Rows of vx and vy: by the positions where a sparse piece has two, since the sent ones may be coarse."""
    sent, chord = (np.column_stack((records[f"{kind}vx"], records[f"{kind}vy"])) for kind in ("", "chord_"))
    return np.where(np.isnan(chord), sent, chord)


@kernel
def _neighbours_in_time(
    time: Floats, x: Floats, y: Floats, ahead: Floats, order: Ints, way: int, width: float
) -> Ints:
    """Per row, those that passed its place just before (``way`` −1) or after it, nearest in time first."""
    found = np.full((len(time), _NEIGHBOURS), -1, np.int32)
    for place in range(len(order)):
        row, count, other = order[place], 0, place + way
        while (
            0 <= other < len(order) and count < _NEIGHBOURS and abs(time[order[other]] - time[row]) < _NEAR_S
        ):
            o, other = order[other], other + way
            dx, dy = x[o] - x[row], y[o] - y[row]
            if (
                dx * dx + dy * dy < _NEAR_M**2
                and abs(dx * ahead[row, 1] - dy * ahead[row, 0]) < width
                and ahead[row, 0] * ahead[o, 0] + ahead[row, 1] * ahead[o, 1] > 0.7
            ):
                found[row, count], count = o, count + 1
    return found


@kernel
def _count_within(seconds: Floats, rows: Ints, limit: Floats) -> Floats:
    """Per pair, how many of its row's rising ``seconds`` lie below its limit."""
    counts = np.empty(len(rows))
    for i in range(len(rows)):
        count = 0
        while count < seconds.shape[1] and seconds[rows[i], count] < limit[i]:
            count += 1
        counts[i] = count
    return counts


class Queue:
    """Who else left or returned at the same place, and when. Queues are first in, first out."""

    def __init__(self, table: Table, way: int, width: float) -> None:
        time, ahead = table["time"], np.column_stack((table["ahead_x"], table["ahead_y"])).astype(np.float64)
        self.others = _neighbours_in_time(
            time, table["x"], table["y"], ahead, np.argsort(time, kind="stable"), way, width
        )
        self.seconds = np.where(self.others >= 0, np.abs(time[self.others] - time[:, None]), np.inf)

    def within(self, rows: Ints, seconds: Floats) -> Floats:
        return _count_within(self.seconds, rows, seconds)

    def platoon(self, headway_s: float) -> NDArray[Any]:
        """How many follow one another from here with no longer gap."""
        steps = np.diff(np.minimum(self.seconds, 1e9), axis=1, prepend=0.0)
        return np.cumprod(steps < headway_s, axis=1).sum(axis=1)


def style_table(styles: Records, further: int) -> Table:
    """Driving style, sensor quirks, and the means of the ``further`` columns.

    The ratios among them survive a change of playback rate.
    """
    with np.errstate(all="ignore"):

        def mean(total: str, seconds: str, least_s: float = 1.0) -> Floats:
            return np.where(styles[seconds] >= least_s, styles[total] / styles[seconds], np.nan)

        top = np.where(styles["top_speed"] > 0, styles["top_speed"], np.nan)
        table = {
            "top_speed": np.log(top),
            "cruising_speed": np.log(mean("cruising_m", "cruising_s")),
            "hardest_acceleration": styles["hardest_acceleration"],
            "hardest_braking": styles["hardest_braking"],
            "usual_acceleration": mean("accelerating_mps", "accelerating_s"),
            "usual_braking": mean("braking_mps", "braking_s"),
            "acceleration_by_speed": np.log(styles["hardest_acceleration"] / top**2 + 1e-5),
            "speed_jitter": np.log(mean("speed_jitter", "moving_s") + 1e-3),
            "position_jitter": np.log(mean("position_jitter", "moving_s") + 1e-4),
            "odometer_error": mean("advance_m", "moving_m", 10.0) - 1.0,
            "compass_error": mean("slip_m", "moving_m", 10.0),
            "pace": np.log(mean("advance_m", "moving_s")),
        }
        means = styles["further_sum"] / styles["further_count"]
        table |= {f"further_{i}_mean": means[:, i] for i in range(further)}
    return {name: values.astype(np.float32) for name, values in table.items()}


def style_features(before: Table, after: Table, pairs: Pairs, prefix: str = "") -> Named:
    for name, values in before.items():
        own = values[pairs.end]
        yield f"{prefix}{name}", own
        yield f"{prefix}{name}_change", after[name][pairs.start] - own


def _across_a_step(
    end: Table, start: Table, dx: NDArray[Any], dy: NDArray[Any], seconds: NDArray[Any]
) -> Named:
    """How well each likely velocity carries a sparse fix to the next one.

    A velocity may have been measured, or derived from the next fix, the one before, or both. In the last
    case, twice the velocity less the known step's is the unknown step's.
    """
    sent, chord = (
        [own[f"{kind}vx"] + 1j * own[f"{kind}vy"] for own in (end, start)] for kind in ("", "chord_")
    )
    velocities = {
        "end": sent[0],
        "start": sent[1],
        "mean": (sent[0] + sent[1]) / 2,
        "chord_end": chord[0],
        "chord_start": chord[1],
        "chord_mean": (chord[0] + chord[1]) / 2,
        "mirrored": sent[0] + sent[1] - (chord[0] + chord[1]) / 2,
    }
    needed = (dx + 1j * dy) / seconds
    for name, velocity in velocities.items():
        yield f"step_miss_{name}", np.abs(needed - velocity)
        yield f"step_gain_{name}", np.abs(needed) - np.abs(velocity)
    # A steady change of speed predicts the step from both sides.
    for name, own, way in (("end", end, 1), ("start", start, -1)):
        yield (
            f"step_trend_{name}",
            np.abs(needed) - np.abs(velocities[f"chord_{name}"]) - way * own["chord_gain"],
        )
    yield "step_across", (needed * np.conj(velocities["chord_mean"])).imag * seconds / (np.abs(needed) + 0.5)
    yield "steps_needed", np.abs(needed) / (np.abs(velocities["chord_mean"]) + 0.1)
    yield "chord_change", np.abs(chord[1]) - np.abs(chord[0])
    yield "step_change", start["step"] - end["step"]


class PairFeatures:
    """Makes the features of any pairs on demand, from what it holds per piece."""

    def __init__(self, pieces: Pieces, walk: Any, knowledge: Knowledge) -> None:
        periods, self.knowledge = knowledge.scheme.periods, knowledge
        self.pieces, self._walk, self.in_real_time = pieces, walk, not periods
        self.ends, self.starts = _plain(pieces.ends), _plain(pieces.starts)
        for table, records in (
            ((self.ends, pieces.ends), (self.starts, pieces.starts)) if knowledge.sparse else ()
        ):
            table |= {name: records[name].astype(np.float32) for name in CHORD}
        self._period = np.searchsorted(periods, self.starts["time"], side="right")
        self.true_times: tuple[Floats, Floats] | None = None
        """Of the starts and the ends of moved pieces, if the attacker is told some. The others are NaN."""
        self.style = style_table(pieces.styles, pieces.further)
        self._of_end, self._of_start = _against_the_place(self.ends), _against_the_place(self.starts)
        for own in (self._of_end, self._of_start):
            own["duration"] = self.ends["time"] - self.starts["time"]
            own["cruising_s"] = pieces.styles["cruising_s"]
        self.queues: dict[str, Queue] = {}
        for lanes, width in {"lane": _LANE_M, "road": 12.0}.items() if self.in_real_time else ():
            for name, table, own in (
                ("end", self.ends, self._of_end),
                ("start", self.starts, self._of_start),
            ):
                for side, way in {"before": -1, "after": 1}.items():
                    queue = self.queues[f"{name}_{lanes}_{side}"] = Queue(table, way, width)
                    own[f"{lanes}_headway_{side}"] = np.minimum(queue.seconds[:, 0], _NEAR_S)
                    own[f"{lanes}_platoon_{side}"] = queue.platoon(5.0 if name == "start" else 15.0)

    def motion(self, pairs: Pairs) -> Named:
        """The features that are quick to make, and enough to rule most pairs out."""
        end = {name: values[pairs.end] for name, values in self.ends.items()}
        start = {name: values[pairs.start] for name, values in self.starts.items()}
        gap, dx, dy = ((start[name] - end[name]).astype(np.float32) for name in ("time", "x", "y"))
        distance, speed = np.hypot(dx, dy), (end["speed"] + start["speed"]) / 2
        yield from {"gap": gap, "distance": distance}.items()
        for name, own in (("end", end), ("start", start)):
            yield from ((f"{name}_{key}", own[key]) for key in ("x", "y", "heading", "speed"))
            yield from (
                (f"{name}_{key}", own[key]) for key in own if key.startswith(("acceleration", "turn_rate"))
            )
            yield f"along_{name}", dx * own["ahead_x"] + dy * own["ahead_y"]
            yield f"across_{name}", dx * own["ahead_y"] - dy * own["ahead_x"]
        # On a straight road and on a bend of constant radius, the chord points along the mean heading.
        mean_x, mean_y = end["ahead_x"] + start["ahead_x"], end["ahead_y"] + start["ahead_y"]
        across = (dx * mean_y - dy * mean_x) / np.maximum(np.hypot(mean_x, mean_y), 0.1)
        yield from {"across": across, "across_size": np.abs(across)}.items()
        yield "turn", (start["heading"] - end["heading"] + np.pi) % (2 * np.pi) - np.pi
        yield "speed_ratio", np.log((start["speed"] + 0.5) / (end["speed"] + 0.5))
        acceleration = (end["acceleration_0"] + start["acceleration_0"]) / 2
        yield "acceleration_change", start["acceleration_0"] - end["acceleration_0"]
        # Over the distance between them, v² changes by 2·a·s, at whatever time the two were put.
        energy = start["speed"] ** 2 - end["speed"] ** 2 - 2 * acceleration * distance
        yield "energy_miss", energy / (2 * speed**2 + 4)
        if self.in_real_time:
            miss = np.hypot(
                dx - gap * (end["vx"] + start["vx"]) / 2, dy - gap * (end["vy"] + start["vy"]) / 2
            )
            yield from {"miss": miss, "relative_miss": miss / (1 + gap), "mean_speed": distance / gap}.items()
            yield "delay", gap - distance / (speed + 0.5)
            yield "speed_miss", start["speed"] - end["speed"] - acceleration * gap
            yield from self._order(pairs, gap.astype(np.float64))
        else:
            yield from self._moved(pairs, distance / (speed + 0.5))
        if self.knowledge.sparse:
            yield from self.across_a_step(pairs, self.ends, self.starts)
        for name in ("offset", "offset_rank", "relative_speed", "speed_rank"):
            yield f"{name}_change", self._of_start[name][pairs.start] - self._of_end[name][pairs.end]
        yield from self._identity(pairs)

    def across_a_step(self, pairs: Pairs, ends: Table, starts: Table) -> Named:
        end, start = (
            {name: own[name][rows] for name in ("time", "x", "y", "vx", "vy", *CHORD)}
            for own, rows in ((ends, pairs.end), (starts, pairs.start))
        )
        gap, dx, dy = ((start[name] - end[name]).astype(np.float32) for name in ("time", "x", "y"))
        usual = np.nan_to_num(np.fmin(end["step"], start["step"]), nan=self.knowledge.interval_s)
        return _across_a_step(end, start, dx, dy, gap if self.in_real_time else usual)

    def _moved(self, pairs: Pairs, travel_s: Floats) -> Named:
        yield "period", self._period[pairs.end]
        yield "period_change", self._period[pairs.start] - self._period[pairs.end]
        yield from (
            (name, own["duration"][rows])
            for name, own, rows in (
                ("end_s", self._of_end, pairs.end),
                ("start_s", self._of_start, pairs.start),
            )
        )
        if self.true_times:
            start, end = self.true_times[0][pairs.start], self.true_times[1][pairs.end]
            yield from {"true_gap": start - end, "true_delay": start - end - travel_s}.items()
            yield from {"true_start": start, "true_end": end}.items()

    def _order(self, pairs: Pairs, gap: Floats) -> Named:
        for lanes in ("lane", "road"):
            returned = self.queues[f"start_{lanes}_before"].within(pairs.start, gap)
            left = self.queues[f"end_{lanes}_after"].within(pairs.end, gap)
            yield from {f"{lanes}_returned_meanwhile": returned, f"{lanes}_left_meanwhile": left}.items()
            yield f"{lanes}_order_miss", returned - self._of_end[f"{lanes}_platoon_before"][pairs.end]

    def _identity(self, pairs: Pairs) -> Named:
        """Pseudonyms, further columns such as a vehicle's size, and what the first pass made of the two."""
        pieces, (end, start) = self.pieces, pairs
        named = pieces.ends["pseudonym"][end]
        yield "same_pseudonym", (named == pieces.starts["pseudonym"][start]) & (named >= 0)
        for i in range(pieces.further):
            value = pieces.ends["further"][:, i][end]
            yield from {
                f"further_{i}": value,
                f"further_{i}_change": np.abs(pieces.starts["further"][:, i][start] - value),
            }.items()
        agree = [
            pieces.ends["opinion"][:, i][end] == pieces.starts["opinion"][:, i][start]
            for i in range(pieces.opinions)
        ]
        yield from ((f"same_track_{i}", same) for i, same in enumerate(agree))
        if pieces.contact.nnz and len(end):
            yield "votes", np.sum(agree, axis=0)
            yield from self._doubt(pairs)

    def _doubt(self, pairs: Pairs) -> Named:
        pieces, (end, start) = self.pieces, pairs
        resumes = np.full(len(pieces), -1)
        resumes[pieces.resumed_by[pieces.resumed_by >= 0]] = np.flatnonzero(pieces.resumed_by >= 0)
        other = resumes[start]
        yield "resumes", other == end
        for name, matrix in {"contact": pieces.contact, "confusion": self._walk}.items():
            yield name, np.where(other >= 0, matrix[end, np.maximum(other, 0)], np.nan)
        yield "own_confusion", self._walk.diagonal()[end]
        yield "closest_rival", pieces.closest_rival[end]
        yield "others_closest_rival", np.where(other >= 0, pieces.closest_rival[other], np.nan)
        yield "track_goes_on", pieces.resumed_by[end] >= 0
        # Against the first pass's own answer, at both ends: was that vehicle ahead, or in another lane?
        for name, own, row, rival in (
            ("entry", self.ends, end, other),
            ("exit", self.starts, start, pieces.resumed_by[end]),
        ):
            step = np.where(rival >= 0, own["time"][rival] - own["time"][row], np.nan)
            dx, dy = (own[a][rival] - own[a][row] - step * own[f"v{a}"][rival] for a in "xy")
            yield f"{name}_later", step
            yield f"{name}_ahead", dx * own["ahead_x"][row] + dy * own["ahead_y"][row]
            yield f"{name}_beside", dx * own["ahead_y"][row] - dy * own["ahead_x"][row]

    def surroundings(self, pairs: Pairs) -> Named:
        yield from ((f"end_{name}", values[pairs.end]) for name, values in self._of_end.items())
        yield from ((f"start_{name}", values[pairs.start]) for name, values in self._of_start.items())
        if self.in_real_time:
            for name in (
                "lane_headway_before",
                "lane_headway_after",
                "lane_platoon_before",
                "road_platoon_before",
            ):
                yield f"{name}_change", self._of_start[name][pairs.start] - self._of_end[name][pairs.end]
