"""Coulomb friction in De Saxcé's form, judged by Coulomb's law itself."""

import numpy as np
import pytest
import scipy.sparse as sp

import equipoise as ep

COUNT = 120


class Pile:
    """Contacts between bodies with fewer degrees of freedom than there are impulses."""

    def __init__(self, seed, slope, count=COUNT):
        rng, self.slope = np.random.default_rng(seed), slope
        H = sp.random(3 * count, 2 * count, 2.5 / count, random_state=seed, data_rvs=lambda k: rng.normal(size=k))
        self.H, self.normal = H.toarray(), np.tile([1.0, 0, 0], count)
        self.q = self.H @ rng.normal(size=2 * count) + 0.1 * self.normal
        self.K = ep.Product(*[ep.SecondOrderCone(3, slope)] * count)

    def problem(self):
        W, q, heads = sp.csr_array(self.H @ self.H.T), self.q, np.flatnonzero(self.normal)
        tails = np.flatnonzero(self.normal == 0)

        def slip(r):
            tangent = (W @ r + q)[tails].reshape(-1, 2)
            return tangent, np.linalg.norm(tangent, axis=1)

        def jacobian(r):
            tangent, speed = slip(r)
            directions = (tangent / np.maximum(speed, 1e-300)[:, None]).ravel()
            return W + self.slope * sp.csr_array((directions, (heads.repeat(2), tails)), W.shape) @ W

        return ep.VI(lambda r: W @ r + q + self.slope * self.normal * slip(r)[1].repeat(3), jacobian)

    def error(self, r):
        u, r = (self.H @ (self.H.T @ r) + self.q).reshape(-1, 3), r.reshape(-1, 3)
        speed, limit = np.linalg.norm(u[:, 1:], axis=1), self.slope * r[:, 0]
        separation = abs(np.minimum(r[:, 0], u[:, 0])).max()
        resistance = abs(r[:, 1:] * speed[:, None] + limit[:, None] * u[:, 1:]).max()
        return max(separation, resistance, (np.linalg.norm(r[:, 1:], axis=1) - limit).max())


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
