import numpy as np
import polars as pl
import pytest
from scenes import drifting, read
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier

import mixlane
from mixlane.attacks.learned import trees
from mixlane.attacks.learned.context import best_successors
from mixlane.attacks.learned.first_pass import PieceRun
from mixlane.attacks.learned.scoring import TrainingPairs, held_out_scores
from mixlane.attacks.streaming import Training
from mixlane.auditing.contest import knowledge_of
from mixlane.auditing.subject import Subject
from mixlane.metrics.shares import wilson_interval
from mixlane.runs.ground_truth import read_ground_truth

CARS = 330


def tunnel(seed=0):
    """Cars are silent in a tunnel, where each is held up for 20 to 50 s. Each has a speed of its own."""
    random, trips = np.random.default_rng(seed), []
    for car in range(CARS):
        speed, start, delay = random.uniform(10, 16), 2 * car + random.integers(2), random.integers(20, 50)
        before, after = np.arange(8.0), np.arange(8.0) + 8 + delay
        x = np.concatenate((speed * (before - 8), 50 + speed * before))
        columns = {"time": start + np.concatenate((before, after)), "vehicle": f"car{car}", "x": x, "y": 0.0}
        names = np.repeat(random.integers(2**40, size=2), 8)
        trips.append(pl.DataFrame(columns).with_columns(vx=speed, vy=0.0, pseudonym=names))
    return pl.concat(trips)


@pytest.fixture(scope="module")
def problem():
    from mixlane.auditing.messages import messages_as_run

    subject = messages_as_run(tunnel(), None, lambda *_: None)
    run, log = PieceRun(knowledge_of(subject.run.info)), Subject.new_log(subject)
    for batch in read_ground_truth(subject.run):
        run.add(batch.messages, batch.heard)
        log.add(batch)
    run.finish()
    training = Training(log.trip_and_time, log.vehicle)
    return run.problem(training), run.known_joints(training)


def scores(problem, labels):
    return held_out_scores(TrainingPairs(problem.features, problem.pairs, labels, with_style=True))


def right_joins(problem, labels, truth):
    chosen = best_successors(problem.pairs, scores(problem, labels), len(problem.pieces))
    return (chosen == truth.successor)[truth.successor >= 0].mean()


def wrong_labels(problem, labels, which):
    """For the chosen pieces, some other plausible start in place of the true successor."""
    random, successor = np.random.default_rng(0), labels.successor.copy()
    for piece in np.flatnonzero(which & (successor >= 0)):
        successor[piece] = random.choice(problem.pairs.start[problem.pairs.end == piece])
    return labels._replace(successor=successor)


def test_no_score_depends_on_the_labels_of_the_vehicle_that_is_scored(problem):
    problem, labels = problem
    assert (labels.successor >= 0).sum() == CARS
    honest, misled = (
        scores(problem, labels),
        scores(problem, wrong_labels(problem, labels, labels.end_fold == 0)),
    )
    own = labels.end_fold[problem.pairs.end] == 0
    assert np.array_equal(honest[own], misled[own])
    assert not np.array_equal(honest[~own], misled[~own])


def test_with_shuffled_labels_the_joins_fall_to_chance(problem):
    """About fifteen cars are in the tunnel at once."""
    problem, labels = problem
    assert right_joins(problem, labels, labels) > 0.9
    assert right_joins(problem, wrong_labels(problem, labels, True), labels) < 0.1


def test_a_further_column_is_evidence():
    """With one speed for all, only the length tells the cars apart."""
    number = pl.col("vehicle").str.slice(3).cast(int)
    alike = tunnel().with_columns(x=pl.col("x") / pl.col("vx") * 13, vx=13.0)
    alike = alike.with_columns(
        x=pl.when(pl.col("x") > 0)
        .then(pl.col("x") - pl.col("x").filter(pl.col("x") > 0).min().over("vehicle") + 50)
        .otherwise("x")
    )
    plain, sized = (
        mixlane.audit(table) for table in (alike, alike.with_columns(length=4 + number % 40 / 20))
    )
    assert plain["followed_end_to_end"] < 0.25
    assert sized["trackers"]["learned"]["followed_end_to_end_by_place"] > 0.9
    assert sized["trackers"].keys() == {"kalman", "informed", "learned-motion", "learned"}
    assert sum(row["trips"] for row in sized["by_trip_length"]) == CARS


def test_with_too_few_vehicles_it_is_left_out_with_a_note():
    result = mixlane.audit(mixlane.obfuscate(read(drifting(0, 5, 10)), scheme="none"))
    assert "learned" not in result["trackers"]
    assert "learned tracker was left out" in result["notes"][0]


@pytest.mark.parametrize(("followed", "trips"), [(0, 10), (7, 22), (1990, 2737), (5, 5)])
def test_the_confidence_interval_is_scipys(followed, trips):
    expected = stats.binomtest(followed, trips).proportion_ci(method="wilson")
    assert wilson_interval(followed, trips) == pytest.approx(tuple(expected), abs=1e-6)


def test_the_trees_give_the_scores_of_scikit_learn():
    """With blanks, ties, and values one step of a float32 beside each threshold."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(5, 3000)).astype(np.float32)
    features[1], features[2, ::3] = features[1].round(), np.nan
    true = np.nan_to_num(features[2], nan=1.0) + features[1] * features[4] + rng.normal(size=3000) > 0
    used = np.array([1, 2, 4])
    classifier = HistGradientBoostingClassifier(max_iter=10, max_bins=63)
    with trees._one_thread():
        classifier.fit(features[used].T.astype(float), true)
        forest, baseline = trees.forest_of(classifier, used)
        edges = forest.threshold[forest.feature >= 0].clip(-9, 9)
        features[:, : 2 * len(edges)] = np.append(edges, np.nextafter(edges, np.inf))
        expected = classifier.decision_function(features[used].T.astype(float))
    assert np.array_equal(trees.log_odds(forest, baseline, features), expected) and expected.std() > 0.3
