use equipoise_linalg::vector::uniform_hash;

use super::*;
use crate::{ONE, Scratch, SparseJacobian, Unary, ZERO};

const N: usize = 6;

/// Each player has two prices, and the logarithm of its revenue from logit buyers is what counts.
fn market(buyers: usize, odd_buyer: Option<Unary>) -> (Tape, Vec<Id>) {
    let mut tape = Tape::default();
    let x: Vec<Id> = (0..N).map(|i| tape.leaf(Leaf::Variable, i).unwrap()).collect();
    let mut shares = vec![Vec::new(); N];
    for c in 0..buyers {
        let taste = tape.leaf(Leaf::Parameter, c).unwrap();
        let mut appeals = Vec::new();
        for (j, &price) in x.iter().enumerate() {
            let cost = tape.binary(Binary::Multiply, taste, price).unwrap();
            let utility = tape.sum([(-1.0, cost), (0.5 + uniform_hash(c * N + j), ONE)]).unwrap();
            appeals.push(tape.unary(odd_buyer.filter(|_| c == 7).unwrap_or(Unary::Exp), utility).unwrap());
        }
        let all = tape.sum(appeals.iter().map(|&appeal| (1.0, appeal)).chain([(1.0, ONE)])).unwrap();
        for (share, appeal) in shares.iter_mut().zip(appeals) {
            share.push((1.0 + uniform_hash(c), tape.binary(Binary::Divide, appeal, all).unwrap()));
        }
    }
    let mut revenue = |j: usize| {
        let share = tape.sum(shares[j].iter().copied()).unwrap();
        (1.0, tape.binary(Binary::Multiply, x[j], share).unwrap())
    };
    let revenues: Vec<_> = (0..N).map(&mut revenue).collect();
    let loss = |own: &[(f64, Id)]| {
        tape.sum(own.iter().copied()).and_then(|sum| tape.unary(Unary::Log, sum)).unwrap()
    };
    let losses = revenues.chunks(2).map(loss).collect();
    (tape, losses)
}

fn folded(tape: &Tape, losses: &[Id]) -> Option<Samples> {
    let mut known = Vec::new();
    tape.dependences(&mut known).unwrap();
    let players: Vec<(Id, &[usize])> = losses.iter().copied().zip([0, 1, 2, 3, 4, 5].chunks(2)).collect();
    Samples::new(tape, &known, &[ZERO; N], &players).unwrap()
}

#[test]
fn forces_and_rates_are_those_of_the_scalar_tape() {
    let (mut tape, losses) = market(1000, None);
    let samples = folded(&tape, &losses).unwrap();
    let mut forces = Vec::new();
    for (player, &loss) in losses.iter().enumerate() {
        let own = [0, 1].map(|k| tape.leaf(Leaf::Variable, 2 * player + k).unwrap());
        forces.extend(tape.gradient(&[(1.0, loss)], &own, &mut |_, _| Ok(None)).unwrap());
    }
    let program = Program::new(&tape, &forces).unwrap();
    let tastes: Vec<f64> = (0..1000).map(|c| 0.5 + uniform_hash(9 * c)).collect();
    let point: Vec<f64> = (0..N).map(|i| 1.0 + uniform_hash(i)).collect();
    let mut values = program.values().unwrap();
    program.run(Leaf::Parameter, &tastes, &mut values);
    program.run(Leaf::Variable, &point, &mut values);
    let mut entries = vec![0.0; N * N];
    let jacobian =
        SparseJacobian::new(&program, 0..N, |kind, i| (kind == Leaf::Variable).then_some(i), &|_| true)
            .unwrap();
    jacobian.evaluate(&program, &values, &mut Scratch::default(), &mut entries);

    let mut scratch = SampleScratch::default();
    samples.load(&tastes, &mut scratch).unwrap();
    samples.run(&point, &mut scratch);
    assert!((0..N).all(|i| (scratch.forces(&samples)[i] - program.output(&values, i)).abs() < 1e-13));
    assert!(scratch.least_domain > 1.0 && scratch.least_domain < 1e4);
    let [all, second] = [&[0, 1, 2, 3, 4, 5][..], &[2, 3]].map(|own| samples.sweeps(own, own).unwrap());
    let rates = samples
        .differentiate(&[(&all, Direction::Any(&point)), (&second, Direction::Axis(3))], &mut scratch)
        .unwrap();
    for (i, row) in entries.chunks(N).enumerate() {
        assert!((rates[0][i] - equipoise_linalg::vector::dot(row, &point)).abs() < 1e-13);
        assert!((rates[1][i] - if i / 2 == 1 { row[3] } else { 0.0 }).abs() < 1e-13);
    }
}

#[test]
fn one_odd_sample_keeps_the_tape_as_it_is() {
    let (tape, losses) = market(1000, Some(Unary::Cosh));
    assert!(folded(&tape, &losses).is_none());
}
