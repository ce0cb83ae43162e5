"""The grid of stopping iterations among which resampling chooses."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.engines.boosting.problem import BoostingProblem, by_parameter
from bayes_sofr.errors import InputError, check_count, listing

MAX_ITERATIONS = 10**7
_DEFAULT_END = 500
# A non-cyclic iteration updates only one parameter.
_DEFAULT_NON_CYCLIC_END = 2000
_MAX_DOUBLINGS = 4
# Points on each axis, by the number of axes. With more axes, all parameters stop together.
_POINTS_PER_AXIS = {0: 0, 1: 10, 2: 10, 3: 5, 4: 4}
_NON_CYCLIC_POINTS = 50


@dataclass(frozen=True, eq=False)
class StoppingGrid:
    """The combinations of stopping iterations that are to be compared.

    Attributes
    ----------
    axes : tuple of tuples of int
        For each axis, the positions of the parameters that stop together.
    values : tuple of tuples of int
        For each axis, the iterations at which they may stop, in increasing order.
    constants : dict
        The parameters that have only an intercept, and so are off the grid, with the number of
        iterations for which each runs.
    doublings_left : int
        How many more times the grid's end may be doubled.
    """

    axes: tuple[tuple[int, ...], ...]
    values: tuple[tuple[int, ...], ...]
    constants: dict[int, int]
    doublings_left: int

    @property
    def checkpoints(self) -> list[int]:
        """The iterations at which some parameter may stop, in increasing order."""
        return sorted(set(self.constants.values()).union(*self.values))

    def doubled(self) -> "StoppingGrid":
        """Return the grid with a further value on each axis, at twice its last iteration."""
        end = 2 * self.checkpoints[-1]
        return StoppingGrid(
            axes=self.axes,
            values=tuple((*values, end) for values in self.values),
            constants=dict.fromkeys(self.constants, end),
            doublings_left=self.doublings_left - 1,
        )

    def mstop(self, point: Array, parameter_count: int) -> list[int]:
        """Return every parameter's stopping iteration at a point, which has one value an axis."""
        stops = dict(self.constants)
        for parameters, iteration in zip(self.axes, point, strict=True):
            stops |= dict.fromkeys(parameters, int(iteration))
        return [stops.get(parameter, 0) for parameter in range(parameter_count)]


def make_grid(
    problem: BoostingProblem, max_iterations: int | Mapping[str, int] | None
) -> StoppingGrid:
    """Return a grid of stopping iterations, spaced logarithmically from 1 to `max_iterations`.

    Only a grid with the default end may later be doubled.
    """
    constants = []
    varying = []
    for parameter in problem.updatable:
        if problem.cyclic and problem.learners[parameter].is_constant:
            constants.append(parameter)
        else:
            varying.append(parameter)
    given = _given_ends(problem, max_iterations, varying)
    end = max(given.values(), default=_DEFAULT_END if problem.cyclic else _DEFAULT_NON_CYCLIC_END)
    ends = dict.fromkeys(problem.updatable, end) | given

    axes: list[tuple[int, ...]] = [tuple(varying)]
    if problem.cyclic and len(varying) in _POINTS_PER_AXIS:
        axes = [(parameter,) for parameter in varying]
    point_count = _POINTS_PER_AXIS[len(axes)] if problem.cyclic else _NON_CYCLIC_POINTS
    values = []
    for axis in axes:
        last = max(ends[parameter] for parameter in axis)
        spaced = np.rint(np.geomspace(1, last, point_count)).astype(int)
        values.append(tuple(np.unique(spaced).tolist()))
    return StoppingGrid(
        axes=tuple(axes),
        values=tuple(values),
        constants={parameter: ends[parameter] for parameter in constants},
        doublings_left=0 if given else _MAX_DOUBLINGS,
    )


def _given_ends(
    problem: BoostingProblem, max_iterations: int | Mapping[str, int] | None, varying: list[int]
) -> dict[int, int]:
    """Check the user's `max_iterations`, and return it by the parameters' positions.

    If it is given at all, it must cover the `varying` parameters, which are those on the grid.
    """
    names = problem.family.parameters
    option = Message("max_iterations", "--max-iterations")
    given = {
        names.index(name): check_count(option, value, most=MAX_ITERATIONS)
        for name, value in by_parameter("max_iterations", max_iterations, names).items()
    }
    if not problem.cyclic and len(set(given.values())) > 1:
        raise InputError("With cyclic=False, max_iterations is one number for all parameters.")
    absent = [names[parameter] for parameter in varying if parameter not in given]
    if given and problem.cyclic and absent:
        raise InputError(f"max_iterations has no value for {listing(absent)}. Add one.")
    return given
