"""A predictor that the package knows nothing about, written against `Predictor` alone."""

import numpy as np

import bayes_sofr as bs
from bayes_sofr.data.table import Table
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.distribution import DrawnDistribution
from bayes_sofr.prediction.mixture import Mixture
from bayes_sofr.prediction.predictor import Prediction, Predictor, TrainingRows

NORMAL = bs.families.get("normal")


class NearestNeighbours(Predictor):
    """A normal distribution with the mean and sd of the responses of the `k` nearest rows."""

    def __init__(self, data, columns, k=10):
        self.data, self.columns, self.k = data, columns, k

    @property
    def training(self):
        table = Table(self.data.index, {}, {})
        return TrainingRows(table, np.arange(len(table)), NORMAL, response_of(self.data))

    def predict(self, request):
        new = self.data if request.data is None else request.data
        distribution = self.from_nearest(self.distances_to(new), new)
        return Prediction(distribution, Table(new.index, {}, {}), np.arange(len(new)))

    def held_out(self, groups):
        groups = np.arange(len(self.data)) if groups is None else groups
        is_hidden = groups[:, None] == groups
        distances = np.where(is_hidden, np.inf, self.distances_to(self.data))
        return self.from_nearest(distances, self.data)

    def distances_to(self, new):
        differences = new[self.columns].to_numpy()[:, None] - self.data[self.columns].to_numpy()
        return np.linalg.norm(differences, axis=2)

    def from_nearest(self, distances, new):
        neighbours = self.data["y"].to_numpy()[np.argsort(distances, axis=1)[:, : self.k]]
        draws = {"mu": neighbours.mean(axis=1)[None], "sigma": neighbours.std(axis=1, ddof=1)[None]}
        return DrawnDistribution(Mixture.of(NORMAL, draws), response_of(new))


def response_of(data):
    y = data["y"].to_numpy() if "y" in data else np.full(len(data), np.nan)
    return Response(y, np.ones(len(data)), {})
