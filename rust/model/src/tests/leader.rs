//! Leaders, against the closed forms of Stackelberg games.

use equipoise_problem::{Status, Watch};

use super::builder::{Builder, Formula, INFINITY, assert_close, solved};
use crate::MultiplierPlace;

/// Two firms sell at the price demand − x − y, and the one that chooses x moves first. Only the follower has a cost, so
/// its answer is y = max(0, (demand − cost − x) / 2). The parameters are the demand and that cost.
fn stackelberg(m: &Builder, demand: f64, cost: f64) -> [Formula<'_>; 2] {
    let [x, y] = [(); 2].map(|()| m.variable(0.0, INFINITY));
    let minus_price = x + y - m.parameter(demand);
    m.player(&[1], y * (minus_price + m.parameter(cost)));
    m.leader(&[0], x * minus_price);
    [x, y]
}

#[test]
fn a_stackelberg_leader_sells_twice_as_much_as_its_follower() {
    let m = Builder::new();
    stackelberg(&m, 12.0, 0.0);
    // Moving at the same time, both would sell 4.
    assert_close(&solved(&mut m.solver()).outcome.x, &[6.0, 3.0]);
}

#[test]
fn updates_lead_from_one_branch_to_the_other() {
    let m = Builder::new();
    stackelberg(&m, 12.0, 0.0);
    let mut solver = m.solver();
    // Up to a cost of 4 both sell. Up to 6 the leader sells just enough to keep the follower out, which is a biactive
    // point. Beyond that it is a monopolist.
    for (cost, expected) in [(2.0, [7.0, 1.5]), (5.0, [7.0, 0.0]), (8.0, [6.0, 0.0]), (2.0, [7.0, 1.5])] {
        solver.update(&[12.0, cost]).unwrap();
        assert_close(&solved(&mut solver).outcome.x, &expected);
    }
}

#[test]
fn derivatives_include_the_leaders_reaction() {
    // x = (demand + cost) / 2, and y = (demand − 3 cost) / 4.
    let m = Builder::new();
    let [x, y] = stackelberg(&m, 12.0, 2.0);
    let mut solver = m.solver();
    let watch = Watch::default();
    solved(&mut solver);
    let outputs = solver.outputs(solver.instance.compiled.model.tape.clone(), &[x.id, y.id]).unwrap();
    assert_close(&solver.derivative(&[0.0, 1.0], &outputs, &watch).unwrap().values, &[0.5, -0.75]);
    assert_close(&solver.adjoint(&[0.0, 1.0], &outputs, &|_| true, &watch).unwrap().values, &[0.25, -0.75]);
}

#[test]
fn a_leaders_constraint_may_involve_the_follower() {
    // y ≥ 4 needs x ≤ 4. The leader's profit x (12 − x) / 2 rises by 2 per unit of x there, and so by 4 per unit of y.
    let m = Builder::new();
    let [_, y] = stackelberg(&m, 12.0, 0.0);
    m.inequality(m.constant(4.0) - y, Some(1));
    let mut solver = m.solver();
    assert_eq!(solver.multiplier_places(), [MultiplierPlace::Leader(0)]);
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[4.0, 4.0]);
    assert_close(&found.multipliers, &[4.0]);
}

#[test]
fn a_shared_constraint_binds_the_follower_with_a_multiplier() {
    // With y = 1 the leader sells 5.5, and the follower's marginal profit is 12 − 5.5 − 2.
    let m = Builder::new();
    let [_, y] = stackelberg(&m, 12.0, 0.0);
    m.inequality(y - 1.0, None);
    let found = solved(&mut m.solver());
    assert_close(&found.outcome.x, &[5.5, 1.0]);
    assert_close(&found.multipliers, &[4.5]);
}

#[test]
fn a_leader_without_controls_selects_an_equilibrium() {
    // The solutions are the points of the two nonnegative axes.
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.variable(0.0, INFINITY));
    m.complement(0, y);
    m.complement(1, x);
    m.leader(&[], (x + 1.0).square() + (y - 3.0).square());
    assert_close(&solved(&mut m.solver()).outcome.x, &[0.0, 3.0]);
}

#[test]
fn a_failure_names_the_leaders_constraint() {
    // The follower never sells more than 6.
    let m = Builder::new();
    let [x, y] = stackelberg(&m, 12.0, 0.0);
    m.inequality(x - 100.0, Some(1));
    m.inequality(m.constant(7.0) - y, Some(1));
    let outcome = m.compile(Default::default()).unwrap().solve(None, &Watch::default()).unwrap().outcome;
    assert_eq!(outcome.status, Status::Stalled);
    assert!(outcome.message.contains("constraint[1]"), "{}", outcome.message);
}
