//! A random formula is recorded twice: by whole arrays, and entry by entry. Every pass must find the same on both.

use equipoise_expression::*;
use equipoise_linalg::TermSizes;
use equipoise_linalg::vector::uniform_hash;

const ROWS: usize = 5;
const COLUMNS: usize = 70;
const LEN: usize = ROWS * COLUMNS;
/// One for each row, and then one for each column.
const VARIABLES: usize = ROWS + COLUMNS;

struct Recorder {
    tape: Tape,
    is_by_arrays: bool,
    draws: usize,
}

impl Recorder {
    fn draw(&mut self, count: usize) -> usize {
        self.draws += 1;
        (uniform_hash(self.draws) * count as f64) as usize
    }

    fn unary(&mut self, operation: Unary, a: &[Id]) -> Vec<Id> {
        match self.is_by_arrays {
            true => self.tape.unaries(operation, &a.into()).unwrap().to_vec(),
            false => a.iter().map(|&a| self.tape.unary(operation, a).unwrap()).collect(),
        }
    }

    fn binary(&mut self, operation: Binary, a: &[Id], b: &[Id]) -> Vec<Id> {
        match self.is_by_arrays {
            true => self.tape.binaries(operation, &a.into(), &b.into()).unwrap().to_vec(),
            false => a.iter().zip(b).map(|(&a, &b)| self.tape.binary(operation, a, b).unwrap()).collect(),
        }
    }

    fn constants(&mut self, values: &[f64]) -> Vec<Id> {
        match self.is_by_arrays {
            true => self.tape.constants(values).unwrap().to_vec(),
            false => values.iter().map(|&value| self.tape.constant(value).unwrap()).collect(),
        }
    }

    /// Some have a few of the numbers that the tape folds, and some have many.
    fn data(&mut self) -> Vec<Id> {
        let rarity = [3, 200, usize::MAX][self.draw(3)];
        let mut number = |_| match self.draw(rarity) {
            0 => [0.0, 1.0, -1.0, 2.0][self.draw(4)],
            _ => 0.2 + self.draw(1000) as f64 / 1001.0,
        };
        let values: Vec<f64> = (0..LEN).map(&mut number).collect();
        self.constants(&values)
    }

    /// The sum of each column, repeated in each row.
    fn column_sums(&mut self, a: &[Id]) -> Vec<Id> {
        let column = |k: usize| a[k..].iter().copied().step_by(COLUMNS).collect::<Vec<_>>();
        let sums = match self.is_by_arrays {
            true => {
                self.tape.totals(a.chunks(COLUMNS).map(IdList::from).collect(), COLUMNS).unwrap().to_vec()
            }
            false => (0..COLUMNS).map(|k| self.tape.total(&column(k)).unwrap()).collect(),
        };
        sums.repeat(ROWS)
    }

    fn positive(&mut self, a: &[Id]) -> Vec<Id> {
        let squares = self.unary(Unary::Square, a);
        self.binary(Binary::Add, &squares, &[ONE; LEN])
    }

    fn next_array(&mut self, known: &[Vec<Id>]) -> Vec<Id> {
        let (a, b) = (&known[known.len() - 1], &known[self.draw(known.len())]);
        match self.draw(15) {
            0 | 1 => {
                let operation =
                    [Binary::Add, Binary::Subtract, Binary::Multiply, Binary::LogAddExp][self.draw(4)];
                self.binary(operation, a, b)
            }
            2 => {
                let data = self.data();
                self.binary(Binary::Multiply, &data, a)
            }
            3 => {
                let denominator = self.positive(b);
                self.binary(Binary::Divide, a, &denominator)
            }
            4 => {
                let (base, exponents) = (self.positive(a), self.data());
                self.binary(Binary::Power, &base, &exponents)
            }
            5 => {
                let operation =
                    [Unary::Tanh, Unary::Negative, Unary::Asinh, Unary::Logistic, Unary::Abs][self.draw(5)];
                self.unary(operation, a)
            }
            6 => {
                let bounded = self.unary(Unary::Sin, a);
                self.unary(Unary::Exp, &bounded)
            }
            7 => {
                let (operation, argument) = ([Unary::Log, Unary::Sqrt][self.draw(2)], self.positive(a));
                self.unary(operation, &argument)
            }
            8 => self.column_sums(a),
            9 => {
                let stride = [1, LEN - 1, COLUMNS + 1][self.draw(3)];
                let shuffled: Vec<Id> = (0..LEN).map(|k| b[(3 + k * stride) % LEN]).collect();
                self.binary(Binary::Multiply, a, &shuffled)
            }
            10 => [&a[..100], &b[100..]].concat(),
            11 => {
                let shifted = self.binary(Binary::Add, a, &[ONE; LEN]);
                let norms: Vec<Id> =
                    shifted.chunks(COLUMNS).map(|row| self.tape.norm(row).unwrap()).collect();
                (0..LEN).map(|k| norms[k / COLUMNS]).collect()
            }
            12 => {
                let gates = self.unary(Unary::AtMostZero, &known[1]);
                let opposite = self.binary(Binary::Subtract, &[ONE; LEN], &gates);
                let branches =
                    [self.binary(Binary::Gate, &gates, a), self.binary(Binary::Gate, &opposite, b)];
                self.binary(Binary::Add, &branches[0], &branches[1])
            }
            13 => self.binary(Binary::Maximum, a, &known[3]),
            _ => self.binary(Binary::Add, a, &known[0]),
        }
    }

    /// A loss for each row, which sums over it or over all.
    fn losses(&mut self) -> Vec<Id> {
        let leaves = |tape: &mut Tape, kind, count| {
            tape.leaves_of(kind, &(0..count as Id).collect()).unwrap().to_vec()
        };
        let x = leaves(&mut self.tape, Leaf::Variable, VARIABLES);
        let by_row: Vec<Id> = (0..LEN).map(|k| x[k / COLUMNS]).collect();
        let parameters = leaves(&mut self.tape, Leaf::Parameter, LEN);
        let first = self.binary(Binary::Multiply, &parameters, &by_row);
        let mut known = vec![by_row, x[ROWS..].repeat(ROWS), parameters, first];
        for _ in 0..7 {
            known.push(self.next_array(&known));
        }
        let last = known.pop().unwrap();
        let terms = |row: usize| if row == 0 { &last[..] } else { &last[row * COLUMNS..][..COLUMNS] };
        (0..ROWS).map(|row| self.tape.total(terms(row)).unwrap()).collect()
    }
}

/// The true partials, but given as a model gives those of its kinks. So the sweep skips the nodes above the pieces.
fn partials(tape: &mut Tape, Kink { node, shape, pieces, .. }: Kink) -> KinkPartials {
    match shape {
        KinkShape::Norm if pieces.len() > 1 => {
            pieces.iter().map(|&piece| tape.binary(Binary::Divide, piece, node).ok()).collect()
        }
        KinkShape::Choice(test) => {
            let gate = tape.unary(Unary::AtMostZero, test).unwrap();
            Some(vec![gate, tape.binary(Binary::Subtract, ONE, gate).unwrap()])
        }
        _ => None,
    }
}

/// Everything that the passes find about the gradients of the losses in their rows' variables.
fn findings(mut tape: Tape, losses: &[Id]) -> Vec<Vec<f64>> {
    let owner = |i: usize| Some(i % ROWS);
    let owners = Owners::new(&tape, owner).unwrap();
    let mut subgraph = Subgraph::default();
    let mut forces = vec![ZERO; VARIABLES];
    for (player, &loss) in losses.iter().enumerate() {
        let own: Vec<Id> =
            (player..VARIABLES).step_by(ROWS).map(|i| tape.leaf(Leaf::Variable, i).unwrap()).collect();
        let gradient = tape.gradient_within(
            &[(1.0, loss)],
            &own,
            &mut subgraph,
            owners.of(player),
            &mut |tape, kink| Ok(partials(tape, kink)),
        );
        forces[player..].iter_mut().step_by(ROWS).zip(gradient.unwrap()).for_each(|(force, id)| *force = id);
    }
    let program = Program::new(&tape, &forces).unwrap();
    let point: Vec<f64> = (0..LEN).map(|i| uniform_hash(i + 1) - 0.4).collect();
    let mut values = program.values().unwrap();
    program.run(Leaf::Parameter, &point, &mut values);
    program.run(Leaf::Variable, &point, &mut values);
    let mut found = vec![(0..VARIABLES).map(|i| program.output(&values, i)).collect()];

    let jacobian =
        SparseJacobian::new(&program, 0..VARIABLES, |kind, i| (kind == Leaf::Variable).then_some(i), &|_| {
            true
        })
        .unwrap();
    let mut entries = vec![0.0; jacobian.columns.len()];
    jacobian.evaluate(&program, &values, &mut Scratch::default(), &mut entries);
    let mut dense = vec![0.0; VARIABLES * VARIABLES];
    for (i, ends) in jacobian.starts.windows(2).enumerate() {
        (ends[0]..ends[1]).for_each(|at| dense[i * VARIABLES + jacobian.columns[at]] = entries[at]);
    }
    let own: Vec<usize> = (1..VARIABLES).step_by(ROWS).collect();
    let owners = Owners::new(&program, owner).unwrap();
    let block = DiagonalBlock::new(&program, &own, &own, &mut subgraph, owners.of(1)).unwrap();
    let wanted: Vec<f64> =
        own.iter().flat_map(|i| own.iter().map(|j| dense[i * VARIABLES + j]).collect::<Vec<_>>()).collect();
    assert_close(&block.evaluate(&program, &values, &mut Vec::new()).unwrap(), &wanted, "the block");

    let mut adjoints = vec![0.0; LEN];
    program.vjp(&values, &point, |_, i, adjoint| adjoints[i] += adjoint).unwrap();
    found.extend([dense, adjoints, program.jvp(&values, |_, i| point[i]).unwrap()]);
    found
}

/// The sizes of the losses' terms, without their rounding errors, which depend on how the nodes are shared.
fn term_sizes(tape: &Tape, losses: &[Id]) -> Vec<f64> {
    let program = Program::new(tape, losses).unwrap();
    let point: Vec<f64> = (0..LEN).map(|i| uniform_hash(i + 1) - 0.4).collect();
    let mut values = program.values().unwrap();
    program.run(Leaf::Parameter, &point, &mut values);
    program.run(Leaf::Variable, &point, &mut values);
    let mut sizes = [TermSizes::default(); ROWS];
    program
        .term_sizes(&values, &|i| TermSizes::of_variable(point[i]), 1e-8, &mut Vec::new(), &mut sizes)
        .unwrap();
    sizes.iter().flat_map(|own| [own.varying, own.net, own.constant, own.nonlinear]).collect()
}

fn assert_close(found: &[f64], wanted: &[f64], what: &str) {
    let size = wanted.iter().fold(1.0, |largest, entry| entry.abs().max(largest));
    for (found, wanted) in found.iter().zip(wanted) {
        assert!((found - wanted).abs() <= 1e-10 * size, "{what}: {found}, not {wanted}");
    }
}

#[test]
fn arrays_give_what_their_entries_give() {
    for seed in 0..80 {
        let [(arrays, losses), (singles, single_losses)] = [true, false].map(|is_by_arrays| {
            let mut recorder = Recorder { tape: Tape::default(), is_by_arrays, draws: 10_000 * seed };
            let losses = recorder.losses();
            (recorder.tape, losses)
        });
        let (nodes, terms) = arrays.parts().unwrap();
        let loaded = Tape::from_parts(&nodes, &terms).unwrap();
        assert_eq!(loaded.parts().unwrap(), (nodes, terms));
        assert_close(
            &term_sizes(&arrays, &losses),
            &term_sizes(&singles, &single_losses),
            &format!("sizes of {seed}"),
        );
        let wanted = findings(singles, &single_losses);
        for tape in [arrays, loaded] {
            for (number, (found, wanted)) in findings(tape, &losses).iter().zip(&wanted).enumerate() {
                assert_close(found, wanted, &format!("finding {number} of {seed}"));
            }
        }
    }
}
