"""Made-up probe fleets: thin, sparse, and on the same roads day after day."""

import numpy as np
import polars as pl

MONDAY = 1_714_953_600  # 2024-05-06T00:00:00Z
DAY = 86_400


def drive(name, corners, start, speed, step, rng, stop=(0.0, 0.0)):
    """A car along a line of corners, with 1.5 m of drifting error. `stop` is (metres along, seconds)."""
    corners = np.array(corners, float)
    along = np.concatenate(([0.0], np.hypot(*np.diff(corners, axis=0).T).cumsum()))
    seconds = np.arange(int(1.3 * along[-1] / speed + stop[1]))
    pace = speed * (1 + 0.08 * np.sin(seconds / rng.uniform(8, 25) + rng.uniform(0, 6.3)))
    if stop[1]:
        halt = stop[0] / speed
        pace *= np.clip(np.maximum(halt - seconds, seconds - halt - stop[1]) / 10, 0, 1)
    gone = pace.cumsum()
    seconds, gone = seconds[gone < along[-1]], gone[gone < along[-1]]
    x, y = (np.interp(gone, along, axis) for axis in corners.T)
    drift = 1.5 * np.sin(seconds[:, None] / rng.uniform(20, 60, 2) + rng.uniform(0, 6.3, 2))
    columns = {"x": x + drift[:, 0], "y": y + drift[:, 1], "vx": np.gradient(x), "vy": np.gradient(y)}
    return pl.DataFrame({"time": float(round(start)) + seconds, "vehicle": name, **columns}).gather_every(
        step
    )


def lone_cars(step, stop_s=0.0, roads=25, cars=12, length=9000, seed=1, headway=1500):
    """Country roads far from each other. On each, a car passes every `headway` seconds."""
    rng = np.random.default_rng(seed)
    return pl.concat(
        drive(
            f"car{road}-{k}",
            [(0, 3000 * road), (length, 3000 * road + 150)],
            MONDAY + headway * (k + rng.uniform(0, 0.1)),
            rng.uniform(21, 27),
            step,
            rng,
            (length * rng.uniform(0.4, 0.6), stop_s),
        )
        for road in range(roads)
        for k in range(cars)
    )


def route(a, b, rng):
    """Along the streets of the grid, with one turn."""
    turn = (b[0], a[1]) if rng.random() < 0.5 else (a[0], b[1])
    return [p for p, q in zip([a, turn, b], [None, a, turn], strict=True) if p != q]


def two_junctions(rng, size):
    while True:
        a, b = (tuple(500.0 * rng.integers(size, size=2)) for _ in range(2))
        if abs(a[0] - b[0]) + abs(a[1] - b[1]) >= 1500:
            return a, b


def commuter(home=(1130.0, -640.0), days=12, trips_a_day=260, seed=2):
    """Every trip has its own id. One driver leaves `home`, at the end of a lane, each morning."""
    rng = np.random.default_rng(seed)
    trips = []
    for day in range(days):
        morning = MONDAY + day * DAY + 7 * 3600
        ways = [route(*two_junctions(rng, 4), rng) for _ in range(trips_a_day)]
        ways.append([home, (home[0], 0.0), (500.0, 0.0), (500.0, 1500.0)])
        for way in ways:
            trips.append(
                drive(
                    f"{rng.integers(1 << 40):x}",
                    way,
                    morning + rng.uniform(0, 900),
                    rng.uniform(10, 14),
                    1,
                    rng,
                )
            )
    return pl.concat(trips)


def month(step=5, vehicles=300, days=28, seed=3):
    """A small fleet whose ids last. Each vehicle drives to work and back on about two days in five."""
    rng = np.random.default_rng(seed)
    trips = []
    for vehicle in range(vehicles):
        way = route(*two_junctions(rng, 7), rng)
        home = tuple(np.array(way[0]) + rng.uniform(60, 220, 2) * rng.choice([-1, 1], 2))
        way = [home, (home[0], way[0][1]), *way]
        speed, leaves = rng.uniform(10, 14), rng.normal(7.5, 0.6)
        for day in np.flatnonzero(rng.random(days) < 0.4):
            for hour, path in ((leaves, way), (leaves + 9, way[::-1])):
                start = MONDAY + day * DAY + 3600 * rng.normal(hour, 0.25)
                trips.append(drive(f"v{vehicle}", path, start, speed, step, rng))
    return pl.concat(trips)
