"""What every step in the preparation of a curve provides."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from bayes_sofr.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """The training curves, as they reach a step. `cuts` lie in the gaps that earlier steps made."""

    name: str
    values: Array
    grid: Array
    cuts: tuple[float, ...]
    weights: Array


class Step:
    """A subclass is a frozen dataclass of its options and of what it learns, and is saved as such.

    `signature` names the options in positional order, and `example` is a call on the curve x.
    """

    name: ClassVar[str]
    signature: ClassVar[tuple[str, ...]] = ()
    example: ClassVar[str]
    # Prepared curves say nothing on the level of beta(s), and that is the step's purpose.
    hides_level = False

    @classmethod
    def checked(cls, where: str, **options: Any) -> Self:
        """The step that a formula asks for."""
        return cls(**options)

    def learn(self, sample: Sample) -> Self:
        """The step, with all that it needs from the training curves."""
        return self

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """New values and their grid. A row's result depends on that row alone."""
        raise NotImplementedError

    def spell(self, curve: str, with_tuning: bool) -> str:
        """The call on `curve`. A label leaves out the tuning options."""
        return f"{self.name}({curve})"
