"""Cachefolio's predictors: eviction policies, and the server that hosts any of them."""

from cachefolio_predictors.arrival import FurthestArrival, PredictiveMarker
from cachefolio_predictors.policy import Policy
from cachefolio_predictors.predictor import Hints, Predictor, Request

__all__ = ["FurthestArrival", "Hints", "Policy", "PredictiveMarker", "Predictor", "Request"]
