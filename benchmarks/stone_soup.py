"""Stone Soup's global nearest-neighbour tracker, set up like ours."""

from datetime import datetime, timedelta

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.tree import DetectionKDTreeMixIn
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater


class GatedNeighbours(DetectionKDTreeMixIn, GNNWith2DAssignment):
    pass


def tracker(messages, noise):
    """For ``messages`` of a run, with a standard deviation of ``noise`` on every axis."""
    sensor = LinearGaussian(4, (0, 2, 1, 3), np.eye(4) * noise**2)
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(10.0)] * 2))
    updater, scans = KalmanUpdater(sensor), []
    for scan in messages.with_row_index().partition_by("time"):
        time = datetime(2020, 1, 1) + timedelta(seconds=scan["time"][0])
        rows = scan.select("index", "x", "y", "vx", "vy").rows()
        scans.append((time, {Detection(state, time, sensor, {"row": row}) for row, *state in rows}))
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=8.0)
    return MultiTargetTracker(
        initiator=SimpleMeasurementInitiator(GaussianState(np.zeros(4), np.eye(4)), sensor),
        deleter=UpdateTimeStepsDeleter(10),
        detector=scans,
        data_associator=GatedNeighbours(hypothesiser, predictor, updater, max_distance=3.0 + 6.0 * noise),
        updater=updater,
    )


def track_labels(messages, noise):
    """Per message, the number of its track."""
    labels, numbers = np.full(len(messages), -1), {}
    for _, tracks in tracker(messages, noise):
        for track in tracks:
            labels[track.metadata["row"]] = numbers.setdefault(track.id, len(numbers))
    return labels
