"""The PyTensor graph of a user's log-density, and the functions that are compiled from it."""

import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import symbolic
from bayes_sofr.families.links import LINKS, LinkName

if TYPE_CHECKING:
    from pytensor.graph import Variable
    from pytensor.tensor import TensorVariable

# A PyTensor function keeps its buffers, so two threads must not call it at once.
_lock = threading.Lock()


class UserDensity(NamedTuple):
    """A density as the user gave it, which is also the key of its compiled functions.

    Attributes
    ----------
    function : callable
        A PyMC distribution's class, a function that returns a `.dist()`, or a log-density.
    is_distribution : bool
        False if `function` is a log-density.
    """

    function: Callable[..., Any]
    is_distribution: bool

    def random_variable(self, parameters: Mapping[str, object]) -> "TensorVariable":
        """Return the user's PyMC distribution at these parameters, outside any model."""
        return getattr(self.function, "dist", self.function)(**parameters)

    def graph(self, y: Any, parameters: Mapping[str, object]) -> "TensorVariable":
        """Return the log-density at y, an array or a variable, in its stable PyTensor form."""
        import pytensor.tensor as pt
        from pytensor.graph import graph_replace

        from bayes_sofr.families.stable_forms import stabilised

        given = {name: pt.as_tensor(value) for name, value in {"y": y, **parameters}.items()}
        # Placeholders keep the rewriting out of a PyMC model that the arguments belong to.
        placeholders = {name: value.type(name) for name, value in given.items()}
        arguments = {name: placeholders[name] for name in parameters}
        stable = stabilised(self.written_graph(placeholders["y"], arguments))
        replacements = {placeholders[name]: value for name, value in given.items()}
        return cast("TensorVariable", graph_replace(stable, replacements, strict=False))

    def written_graph(
        self, y: "TensorVariable", parameters: Mapping[str, object]
    ) -> "TensorVariable":
        """Return the log-density at y as the user, or PyMC, wrote it."""
        import pytensor.tensor as pt

        if not self.is_distribution:
            return self.function(y, **parameters)
        import pymc as pm

        variable = self.random_variable(parameters)
        return pm.logp(variable, pt.cast(y, variable.dtype))


@lru_cache(maxsize=64)
def symbolic_density(
    density: UserDensity, names: tuple[str, ...]
) -> tuple["TensorVariable", list["TensorVariable"]]:
    """Return the log-density's graph, and its input vectors: y, then the named parameters."""
    import pytensor.tensor as pt

    y = pt.dvector("y")
    parameters = {name: pt.dvector(name) for name in names}
    return density.graph(y, parameters), [y, *parameters.values()]


def evaluate_density(
    density: UserDensity, names: tuple[str, ...], vectors: Sequence[Array]
) -> Array:
    """Return the log-density at `vectors`: y, then the named parameters, all of one length."""
    with _lock:
        return _density_function(density, names)(*vectors)


def evaluate_score(
    density: UserDensity, links: Mapping[str, LinkName], vectors: Sequence[Array]
) -> list[Array]:
    """Return the log-density, followed by its derivative in each parameter's predictor.

    `vectors` are y and then the predictors, in the order of `links`.
    """
    with _lock:
        return _score_function(density, tuple(links.items()))(*vectors)


@lru_cache(maxsize=64)
def _density_function(density: UserDensity, names: tuple[str, ...]) -> Callable[..., Array]:
    """Compile the function from y and the named parameters to the log-density."""
    output, inputs = symbolic_density(density, names)
    return _compile(inputs, output)


@lru_cache(maxsize=64)
def _score_function(
    density: UserDensity, links: tuple[tuple[str, LinkName], ...]
) -> Callable[..., list[Array]]:
    """Compile the function from y and the predictors to the log-density and its derivatives."""
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph import rewrite_graph

    y = pt.dvector("y")
    eta = {name: pt.dvector(name) for name, _ in links}
    parameters = {name: LINKS[link].inverse(symbolic(), eta[name]) for name, link in links}
    # Simplify log(sigmoid(x)) and its kin first, so that their gradients are stable too.
    graph: Any = rewrite_graph(density.graph(y, parameters), include=("canonicalize", "stabilize"))
    gradient: list[Any] = [
        pytensor.grad(graph.sum(), predictor, disconnected_inputs="ignore")
        for predictor in eta.values()
    ]
    return _compile([y, *eta.values()], [graph, *gradient])


def _compile(
    inputs: Sequence["Variable"], outputs: "Variable | list[Variable]"
) -> Callable[..., Any]:
    """Compile a PyTensor function, through PyMC if the graph may have come from there."""
    import pytensor

    if "pymc" not in sys.modules:
        return pytensor.function(inputs, outputs, on_unused_input="ignore")
    from pymc.pytensorf import compile as compile_for_pymc

    # PyMC's own compiler turns its checks of parameters into a log-density of -inf.
    return compile_for_pymc(inputs, outputs, on_unused_input="ignore")
