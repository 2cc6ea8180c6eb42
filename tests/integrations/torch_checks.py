"""The checks that test_torch.py runs."""

import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import equipoise as ep
from equipoise.torch import layer


def market(outputs=("output", "cap", "firm 0")):
    m = ep.Model()
    cost, limit = m.parameter("cost", pd.Series([10.0, 16, 24], list("abc"))), m.parameter("limit", 55.0)
    x = m.variable("output", list("abc"), lower=0)
    for i in range(3):
        m.player(f"firm {i}", x[i], maximize=x[i] * (100 - x.sum() - cost[i]))
    m.constraint("cap", x.sum() <= limit)
    return layer(m.solver(), outputs)


@pytest.mark.parametrize(("costs", "limits"), [([10, 16, 24], 55), ([[10, 16, 24], [12, 15, 20]], 55), (9, [50, 90])])
def test_gradients_in_both_modes(costs, limits):
    solve = market()
    given = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (costs, limits)]
    assert torch.autograd.gradcheck(
        lambda cost, limit: tuple(solve({"cost": cost, "limit": limit}).values()), given, check_forward_ad=True
    )


def test_dtypes_and_other_values():
    found = market()({"limit": torch.tensor([55.0, 58]), "cost": pd.Series({"c": 24, "a": 10, "b": 16})})
    assert found["output"].dtype == torch.float32
    assert_allclose(found["output"], [[25, 19, 11], [26, 20, 12]], rtol=1e-6)
    assert market()({})["cap"].item() == pytest.approx(10)
    assert market()({"limit": torch.zeros(0)})["output"].shape == (0, 3)


def test_a_failed_row_gives_nan_and_a_warning():
    limit = torch.tensor([55.0, -1], requires_grad=True)
    with pytest.warns(ep.ConvergenceWarning, match="1 of 2"):
        market()({"limit": limit})["cap"].sum().backward()
    assert_allclose(limit.grad, [-4 / 3, float("nan")], rtol=1e-6)


def test_a_second_derivative_is_refused():
    limit = torch.tensor(55.0, requires_grad=True)
    (slope,) = torch.autograd.grad(market()({"limit": limit})["firm 0"], limit, create_graph=True)
    with pytest.raises(NotImplementedError, match="second"):
        slope.backward()


@pytest.mark.parametrize("given", [{"cost": torch.ones(2)}, {"cost": torch.ones(2, 3), "limit": torch.ones(3)}])
def test_bad_input_is_named(given):
    with pytest.raises(ValueError, match="cost"):
        market()(given)


def test_the_transforms_of_torch_func():
    solve = market()

    def output(limit):
        return solve({"limit": limit})["output"]

    limits = torch.tensor([50.0, 55, 90], dtype=torch.float64)
    rates = [[1 / 3] * 3, [1 / 3] * 3, [0] * 3]
    assert_allclose(torch.func.vmap(output)(limits), output(limits))
    assert torch.func.grad(lambda limit: output(limit).sum())(limits[0]).item() == pytest.approx(1)
    assert_allclose(torch.func.vmap(torch.func.jacrev(output))(limits), rates, atol=1e-9)
    assert_allclose(torch.func.vmap(torch.func.jacfwd(output))(limits), rates, atol=1e-9)
