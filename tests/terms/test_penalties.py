"""`diagonalise` gives back the penalties that it was given, or refuses them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.terms import penalties
from bayes_sofr.terms.penalties import diagonalise


def differences(size, order):
    return np.diff(np.eye(size), order, axis=0)


def surface_roots(sizes, order):
    first, second = sizes
    return {
        "a": np.kron(differences(first, order), np.eye(second)),
        "b": np.kron(np.eye(first), differences(second, order)),
    }


def assert_proportional(found, roots):
    for matrix, root in zip(found.matrices(), roots.values(), strict=False):
        expected = root.T @ root
        assert_allclose(matrix / np.trace(matrix), expected / np.trace(expected), atol=1e-10)


def test_any_two_penalties_are_diagonalised():
    rng = np.random.default_rng(0)
    roots = {"a": rng.normal(size=(4, 6)), "b": rng.normal(size=(5, 6))}
    assert_proportional(diagonalise(roots, np.eye(6), shrink=False), roots)


def test_a_surfaces_penalties_are_diagonalised_with_that_of_their_null_space():
    roots = surface_roots((6, 5), 2)
    found = diagonalise(roots, np.eye(30), shrink=True)
    assert found.names == ("a", "b", "null space")
    assert_proportional(found, roots)


@pytest.mark.parametrize("coupling", [1.0, 1e-6])
def test_three_penalties_with_no_common_diagonal_form_are_refused(coupling):
    """Only the axes diagonalise the first two, and the third is not diagonal in them."""
    roots = {
        "a": np.diag([1.0, 2.0]),
        "b": np.diag([2.0, 1.0]),
        "c": np.array([[1.0, coupling], [0.0, 1.0]]),
    }
    with pytest.raises(bs.InputError, match="cannot be made diagonal together"):
        diagonalise(roots, np.eye(2), shrink=False)


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("order", [2, 6, 10])
def test_rounding_in_ill_conditioned_penalties_is_not_refused(order, shrink):
    roots = {str(j): np.kron(row, differences(80, order)) for j, row in enumerate(np.eye(3))}
    assert len(diagonalise(roots, np.eye(240), shrink).names) == 3 + shrink


def test_ill_conditioning_does_not_excuse_a_large_error():
    roots = {
        "a": np.diag([1.0, 2.0, 1e-10]),
        "b": np.diag([2.0, 1.0, 0.0]),
        "c": np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0]]),
    }
    with pytest.raises(bs.InputError, match=r"the limit is 1\.0e-02"):
        diagonalise(roots, np.eye(3), shrink=False)


def test_a_wrong_transform_stops_the_model_and_names_its_term(mixed_data, monkeypatch):
    find = penalties._common_eigenvectors  # noqa: SLF001

    def unrotated(roots):
        eigenvectors, eigenvalues = find(roots)
        return np.eye(len(eigenvectors)), eigenvalues

    monkeypatch.setattr(penalties, "_common_eigenvectors", unrotated)
    with pytest.raises(bs.InputError, match=r"te\(z, a\): its penalties cannot be made diagonal"):
        bs.Model("y ~ z + te(z, a)", mixed_data).fit("laml")
