"""An ensemble as plain data: a weighted mixture of predictors, which is a predictor itself."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import all_warnings_recorded
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.diagnostics.novelty import largest_shares
from bayes_sofr.ensembles.alignment import align
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.distribution import Distribution
from bayes_sofr.prediction.predictor import Prediction, Predictor, Request, TrainingRows
from bayes_sofr.prediction.stacked import StackedDistribution

# A lighter member hardly moves a prediction, so a curve must be that much more novel to it.
_FULL_NOVELTY_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Stack(Predictor):
    """A weighted mixture of predictors. Its training rows are in the order of its best member's.

    Attributes
    ----------
    members : dict
        The predictors by name, best first.
    table : DataFrame
        Each member's held-out scores and `weight`, in the same order.
    held_out_rows : DataFrame
        The mixture's held-out prediction of each training row.
    scores : Series
        The scores of those predictions.
    scheme : str
        Says how the rows were held out.
    stacking_notes : tuple of Note
        The warnings and remarks. The last says that the scores are optimistic.
    groups : array of int, optional
        The code of each training row's group, if the user gave groups.
    """

    members: dict[Hashable, Predictor]
    table: pd.DataFrame
    held_out_rows: pd.DataFrame
    scores: pd.Series
    scheme: str
    stacking_notes: tuple[Note, ...]
    groups: Array | None = None

    @property
    def best(self) -> Predictor:
        """The member that predicts held-out rows best."""
        return next(iter(self.members.values()))

    @property
    def best_result(self) -> Result:
        """The best member that is a fitted model, looking inside members that are ensembles."""
        for result in self.results():
            return result
        raise InputError("No member of this ensemble is a fitted model. Stack one with it.")

    def results(self) -> Iterator[Result]:
        """Yield the fitted models among the members and their own members, best first."""
        for member in self.members.values():
            if isinstance(member, Stack):
                yield from member.results()
            elif isinstance(member, Result):
                yield member

    def best_with_curve(
        self, curve: str | None, groups: Array | None
    ) -> tuple[Result, Array | None]:
        """Return the best fitted model that has this curve, or any, and `groups` in its row order.

        If no member has the curve, it is the best with another, or else the best of all.
        """
        found = list(self.results_with_groups(groups))
        with_curves = [pair for pair in found if pair[0].has_curves]
        with_this_curve = [pair for pair in with_curves if str(curve) in pair[0].table.curves]
        return (with_this_curve or with_curves or [(self.best_result, groups)])[0]

    def results_with_groups(self, groups: Array | None) -> Iterator[tuple[Result, Array | None]]:
        """Yield the `results`, each with the ensemble's `groups` in the order of its own rows."""
        for name, member in self.members.items():
            reordered = in_order(groups, np.argsort(self.row_orders[name]))
            if isinstance(member, Stack):
                yield from member.results_with_groups(reordered)
            elif isinstance(member, Result):
                yield member, reordered

    def given_or_stacking_groups(self, given: Array | None) -> Array | None:
        """Return the `given` codes of groups, or else those that the ensemble was stacked by."""
        if given is None and self.lacks_its_groups:
            raise InputError(
                "This ensemble was stacked by groups, which its file from an earlier release does "
                "not hold. Pass them again: groups=data[COLUMN]."
            )
        return self.groups if given is None else given

    @cached_property
    def weights(self) -> dict[Hashable, float]:
        """The weights that are above zero, by member. Predictions need only those members."""
        pairs = zip(self.members, self.table["weight"], strict=True)
        return {name: float(weight) for name, weight in pairs if weight}

    @property
    def optimism_remark(self) -> Note:
        """The remark that its held-out scores are optimistic.

        It is known by its place, since the notes of older files have no code.
        """
        return self.stacking_notes[-1]

    @property
    def lacks_its_groups(self) -> bool:
        """Whether it was stacked by groups, and saved by a release that did not keep them."""
        return self.groups is None and self.scheme.startswith("held-out groups")

    @cached_property
    def training(self) -> TrainingRows:
        """The training rows that the members share, in the best member's order."""
        everyones = [member.training for member in self.members.values()]
        lags = max(training.lags for training in everyones)
        is_time = any(training.is_time for training in everyones)
        return replace(self.best.training, lags=lags, is_time=is_time)

    @cached_property
    def row_orders(self) -> dict[Hashable, Array]:
        """For each member, the positions of its training rows in the ensemble's order."""
        return align(self.members)

    def predict(self, request: Request) -> Prediction:
        """Return the mixture, on the rows that all members with weight can predict."""
        with all_warnings_recorded() as warnings:
            by_member = {name: self.members[name].predict(request) for name in self.weights}
        warn(*dict.fromkeys(warnings))
        if request.data is None:
            parts = [by_member[name].take(self.row_orders[name]) for name in by_member]
            table, rows = self.training.labels_table(), np.arange(len(self.training.rows))
        else:
            tables = [part.table for part in by_member.values()]
            curves = {name: values for table in tables for name, values in table.curves.items()}
            table = replace(tables[0], curves=curves)
            rows = reduce(np.intersect1d, (part.rows for part in by_member.values()))
            parts = [part.take(np.searchsorted(part.rows, rows)) for part in by_member.values()]
        distribution = self._mixed([part.distribution for part in parts])
        return Prediction(distribution, table, rows, lambda: self._novelty(parts))

    def held_out(self, groups: Array | None) -> Distribution:
        """Return the mixture of the members' held-out predictions, at the ensemble's weights."""
        parts = [
            held_out_in_order(self.members[name], groups, self.row_orders[name])
            for name in self.weights
        ]
        return self._mixed(parts)

    def held_out_scores(self) -> pd.Series:
        """Return the scores that gave the weights, with the note that they are optimistic."""
        scores = self.scores.copy()
        scores.attrs["note"] = str(self.optimism_remark.text)
        return scores

    @property
    def formulas(self) -> tuple[str, ...]:
        """One line that stands for the formulas in tables, and counts the members."""
        return (f"an ensemble of {len(self.members)} models",)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings and remarks that the stacking gave."""
        return self.stacking_notes

    @property
    def seed(self) -> int:
        """The seed of the best member."""
        return self.best.seed

    @property
    def has_curves(self) -> bool:
        """Whether any member has a curve among its covariates."""
        return any(member.has_curves for member in self.members.values())

    @property
    def duplicates(self) -> Array | None:
        """The groups of training rows that are copies, as a member with curves finds them."""
        name = first_with_curves(self.members)
        return in_order(self.members[name].duplicates, self.row_orders[name])

    @property
    def replicates(self) -> Array | None:
        """The groups of likely scans of one sample, as a member with curves finds them."""
        name = first_with_curves(self.members)
        return in_order(self.members[name].replicates, self.row_orders[name])

    def relabelled(self, index: pd.Index) -> "Stack":
        """Return a search's ensemble with other labels for the table that its members share."""
        table = replace(self.training.table, index=index)
        members = {
            name: replace(member, table=table) if isinstance(member, Result) else member
            for name, member in self.members.items()
        }
        rows = self.held_out_rows.set_axis(index[self.training.rows])
        return replace(self, members=members, held_out_rows=rows)

    def response_variable(self, taken: Collection[str]) -> str:
        """Return a name for the response in xarray data that is not among those `taken`."""
        return self.best.response_variable(taken)

    def _mixed(self, parts: list[Distribution]) -> Distribution:
        """Return the mixture of one distribution for each member with weight."""
        return StackedDistribution(tuple(parts), np.array(list(self.weights.values())))

    def _novelty(self, parts: list[Prediction]) -> Array:
        """Return the largest T² and Q over the members, scaled down for those of little weight."""
        weights = np.array(list(self.weights.values()))
        factors = np.minimum(1, weights / min(_FULL_NOVELTY_WEIGHT, weights.max()))
        scaled = (factor * part.novelty for factor, part in zip(factors, parts, strict=True))
        return largest_shares(scaled, len(parts[0].rows))


def first_with_curves(predictors: dict[Hashable, Predictor]) -> Hashable:
    """Return the name of the first predictor that has a curve, or else of the first of all.

    Without curves, a predictor cannot tell duplicated rows from a coincidence.
    """
    with_curves = (name for name, predictor in predictors.items() if predictor.has_curves)
    return next(with_curves, next(iter(predictors)))


def in_order(codes: Array | None, order: Array) -> Array | None:
    """Return `codes[order]`, or None if there are no codes."""
    return None if codes is None else codes[order]


def held_out_in_order(predictor: Predictor, groups: Array | None, order: Array) -> Distribution:
    """Return a predictor's held-out distribution, where it and `groups` follow another row order.

    `order` has the position, among the predictor's training rows, of each row in that order.
    """
    return predictor.held_out(in_order(groups, np.argsort(order))).take(order)
