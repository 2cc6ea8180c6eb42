"""Coulomb friction in De Saxcé's form, judged by Coulomb's law itself."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import Pile

import equipoise as ep

COUNT = 120


@pytest.mark.parametrize("slope", [0.3, 1, 2.5])
@pytest.mark.parametrize("seed", range(3))
def test_redundant_contacts_take_few_steps(seed, slope, capsys):
    pile = Pile(seed, slope)
    result = ep.solve(pile.problem(), pile.K, max_iter=60, verbose=True)
    assert result.success and pile.error(result.x) < 1e-5
    assert "friction" in capsys.readouterr().out


def test_each_contact_may_have_its_own_units():
    pile, other = Pile(0, 1), Pile(0, 1)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, COUNT).repeat(3)
    other.H, other.q = units[:, None] * pile.H, units * pile.q
    result = ep.solve(other.problem(), other.K, max_iter=60)
    assert result.success and pile.error(units * result.x) < 1e-5


def test_a_start_at_a_solution_takes_no_step():
    pile = Pile(1, 1)
    first = ep.solve(pile.problem(), pile.K)
    again = ep.solve(pile.problem(), pile.K, x0=first.x)
    assert again.success and again.iterations == 0


@pytest.mark.parametrize("count", [6, COUNT])
def test_a_wedge_that_overlaps_is_not_solved(count):
    pile = Pile(2, 0.5, count)
    pile.H[3:6], pile.q[3:6] = -pile.H[:3], -pile.q[:3] - [1e-3, 0, 0]
    with pytest.warns(ep.ConvergenceWarning):
        assert not ep.solve(pile.problem(), pile.K, max_iter=150).success


def test_a_smooth_operator_on_cones_is_left_to_the_other_stages(capsys):
    pile = Pile(0, 1)
    f = ep.VI(lambda x: x + x**3 + pile.q, lambda x: sp.diags_array(1 + 3 * x**2))
    assert ep.solve(f, pile.K, verbose=True).success
    assert "friction" not in capsys.readouterr().out
