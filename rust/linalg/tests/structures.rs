//! Sparse factors find blocks and hidden symmetry, and solve the same equations with them.

use equipoise_linalg::vector::{max_abs, uniform_hash};
use equipoise_linalg::{Factor, Matrix, Sparse, with_threads};

/// Each pair of indices is coupled as a multiplier is to its variable, and each row has units of its own.
fn coupled(n: usize, pairs: impl Iterator<Item = (usize, usize)>) -> Matrix {
    let mut rows: Vec<Vec<(usize, f64)>> = (0..n).map(|i| vec![(i, 4.0)]).collect();
    let unit = |i: usize| (0.5 + uniform_hash(i)) * if i.is_multiple_of(3) { -0.1 } else { 0.1 };
    for (k, (i, j)) in pairs.enumerate() {
        rows[i].push((j, unit(i) * uniform_hash(k + 1)));
        rows[j].push((i, unit(j) * uniform_hash(k + 1)));
    }
    let mut a = Sparse::with_cols(n);
    rows.iter_mut().for_each(|row| a.push_row(row));
    Matrix::Sparse(a)
}

fn grid(side: usize) -> impl Iterator<Item = (usize, usize)> {
    let across = (0..side * side).filter(move |i| i % side > 0).map(|i| (i - 1, i));
    across.chain((side..side * side).map(move |i| (i - side, i)))
}

/// Copies of a grid, whose edges are unknowns too and are tied to one border unknown each.
fn blocks(side: usize, copies: usize) -> Matrix {
    let edges = grid(side).count();
    let size = side * side + edges;
    let pairs = (0..copies).map(|copy| edges + copy * size).flat_map(|first| {
        let own = move |(k, (i, j))| [first + i, first + j, k].map(|other| (first + side * side + k, other));
        grid(side).enumerate().flat_map(own)
    });
    coupled(edges + copies * size, pairs)
}

fn solution(factor: &mut Factor, a: &Matrix, pin_every: usize, transposed: bool) -> Vec<f64> {
    let n = a.rows();
    let shift: Vec<f64> = (0..n).map(|i| if i % pin_every == 2 { f64::INFINITY } else { 1.0 }).collect();
    assert!(factor.factor(a, &shift, &[], &|_| true).unwrap());
    let mut x: Vec<f64> = (0..n).map(uniform_hash).collect();
    factor.solve(&mut x, transposed);
    let mut product = vec![0.0; n];
    if transposed {
        a.add_transposed(1.0, &x, &mut product)
    } else {
        a.mul(&x, &mut product)
    }
    let error = |i: usize| if shift[i].is_finite() { product[i] + x[i] - uniform_hash(i) } else { x[i] };
    assert!(max_abs(&(0..n).map(error).collect::<Vec<_>>()) < 1e-12);
    x
}

#[test]
fn blocks_give_the_same_bits_on_any_threads() {
    let a = blocks(12, 40);
    let mut factor = Factor::default();
    for (pin_every, transposed) in [(usize::MAX, false), (5, true), (3, false)] {
        let [one, three] = [1, 3]
            .map(|threads| with_threads(Some(threads), || solution(&mut factor, &a, pin_every, transposed)));
        assert_eq!(one, three);
    }
}

#[test]
fn values_may_vanish_on_one_side_or_lose_their_symmetry() {
    let mut factor = Factor::default();
    let Matrix::Sparse(mut a) = blocks(12, 40) else { panic!("it is sparse") };
    solution(&mut factor, &Matrix::Sparse(a.clone()), usize::MAX, false);
    let first_row = a.starts[1];
    a.values[1..first_row].fill(0.0);
    solution(&mut factor, &Matrix::Sparse(a.clone()), usize::MAX, true);
    a.values[1] = 0.3;
    solution(&mut factor, &Matrix::Sparse(a), 4, false);
}

#[test]
fn the_fill_between_blocks_and_their_border_is_not_kept() {
    let a = blocks(12, 40);
    let (_, kept) = Factor::default().cost(&a, &[], &|_| true).unwrap();
    assert!(kept < 3 * a.values().len());
}

#[test]
fn blocks_may_differ_and_be_tied_one_way() {
    let Matrix::Sparse(whole) = blocks(12, 40) else { panic!("it is sparse") };
    let mut a = Sparse::with_cols(whole.rows);
    for i in 0..whole.rows {
        let is_kept = |&(j, _): &(usize, f64)| i == j || uniform_hash(7 * i + 13 * j) < 0.9;
        a.push_row(&mut whole.row(i).filter(is_kept).collect());
    }
    let (a, mut factor) = (Matrix::Sparse(a), Factor::default());
    solution(&mut factor, &a, 7, false);
    solution(&mut factor, &a, 5, true);
    assert!(factor.cost(&a, &[], &|_| true).unwrap().1 < 3 * a.values().len());
}
