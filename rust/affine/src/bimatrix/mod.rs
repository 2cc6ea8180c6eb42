//! Equilibria of a bimatrix game, by pivoting on its best-response polytopes. They are only proposals for the verdict.
//!
//! An equilibrium is a pair of vertices, one from each polytope, that together have every label. The method of Lemke and
//! Howson (1964) finds one: it drops a label at the origins, and pivots in the two polytopes in turn until that label
//! returns. To find all, the reverse search of Avis and Fukuda (1992) enumerates the vertices of one polytope.

mod polytope;

use std::ops::{ControlFlow, Range};

use equipoise_linalg::vector::{dot, max_abs, scale};
use equipoise_linalg::{Dense, Lu, memory};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Problem, Result, Watch};

use self::polytope::Vertex;

/// A response's probabilities and payoffs may be wrong by this much, which is above the polytopes' perturbation.
const RESPONSE_TOLERANCE: f64 = 1e-9;

/// Receives both mixed strategies in one vector. Each sums to its simplex's total.
type EquilibriumVisitor<'a> = &'a mut dyn FnMut(&[f64]) -> Result<ControlFlow<()>>;

/// A finite game of two players. Each array has an entry for each player.
pub struct Bimatrix {
    /// Each player's payoffs, with a row per own strategy, in the form that [`standardized`] gives.
    payoffs: [Dense; 2],
    /// The player's variables, and what they sum to.
    spans: [Range<usize>; 2],
    totals: [f64; 2],
}

/// Payoffs with the same best responses, none above two, and with a row of ones that keeps the polytope bounded.
///
/// That row is the one of least regret, so that a strategy with a huge penalty doesn't cost the others their digits.
fn standardized(mut payoffs: Dense) -> Dense {
    /// Lower payoffs change no best response, and their products could overflow.
    const LOWEST: f64 = -1e100;
    let best = best_payoffs(&payoffs);
    let regret =
        |i: usize| payoffs.row(i).iter().zip(&best).map(|(own, best)| best - own).fold(0.0, f64::max);
    let safest = (0..payoffs.rows).min_by(|a, b| regret(*a).total_cmp(&regret(*b))).unwrap_or(0);
    let base = payoffs.row(safest).to_vec();
    let unit = regret(safest);
    let unit = if unit > 0.0 { unit } else { max_abs(&payoffs.values).max(f64::MIN_POSITIVE) };
    for (payoff, base) in payoffs.values.iter_mut().zip(base.iter().cycle()) {
        *payoff = (1.0 + (*payoff - base) / unit).max(LOWEST);
    }
    payoffs
}

/// The best payoff against each of the other player's strategies.
fn best_payoffs(payoffs: &Dense) -> Vec<f64> {
    (0..payoffs.cols).map(|j| (0..payoffs.rows).map(|i| payoffs[(i, j)]).fold(f64::MIN, f64::max)).collect()
}

impl Bimatrix {
    /// The game, if the problem is a finite one on its two simplices.
    pub fn of(problem: &Problem) -> Result<Option<Self>> {
        let (Some(game), Some(operator)) = (problem.finite_game(), problem.f.matrix()) else {
            return Ok(None);
        };
        let spans = [0..game.rows, game.rows..problem.dim()];
        let payoffs = |own: &Range<usize>, other: &Range<usize>| -> Result<Dense> {
            let mut table = Dense::zeros(own.len(), other.len())?;
            for i in 0..own.len() {
                for j in 0..other.len() {
                    // Halves keep the differences of payoffs from overflowing.
                    table[(i, j)] = -0.5 * operator.get(own.start + i, other.start + j);
                }
            }
            Ok(standardized(table))
        };
        let payoffs = [payoffs(&spans[0], &spans[1])?, payoffs(&spans[1], &spans[0])?];
        Ok(Some(Self { payoffs, spans, totals: [problem.region.eq.rhs[0], problem.region.eq.rhs[1]] }))
    }

    fn len(&self) -> usize {
        self.spans[1].end
    }

    /// The origin of the polytope of this player's strategies.
    fn origin(&self, player: usize) -> Result<Vertex> {
        Vertex::origin(&self.payoffs[1 - player], self.spans[1 - player].start, self.spans[player].start)
    }

    fn normalize(&self, x: &mut [f64]) {
        for (span, total) in self.spans.iter().zip(self.totals) {
            scale(total / x[span.clone()].iter().sum::<f64>(), &mut x[span.clone()]);
        }
    }

    /// The end of the path on which this label is missing, unless that takes too many pivots.
    fn lemke_howson(&self, missing: usize, max_pivots: usize, watch: &Watch) -> Result<Option<Vec<f64>>> {
        let mut vertices = [self.origin(0)?, self.origin(1)?];
        let mut player = usize::from(self.spans[1].contains(&missing));
        let mut label = missing;
        for _ in 0..max_pivots {
            let vertex = &mut vertices[player];
            watch.poll(vertex.work())?;
            let Some(column) = vertex.nonbasic.iter().position(|own| *own == label) else { break };
            let Some(row) = vertex.blocking_row(column) else { break };
            label = vertex.pivot(row, column);
            player = 1 - player;
            if label == missing {
                let mut x = vec![0.0; self.len()];
                for (vertex, span) in vertices.iter().zip(&self.spans) {
                    vertex.write(span.clone(), &mut x);
                }
                self.normalize(&mut x);
                return Ok(max_abs(&x).is_finite().then_some(x));
            }
        }
        Ok(None)
    }

    /// One equilibrium. The paths' lengths differ widely, so all labels get a short try at first. Each further round
    /// gives half as many labels four times the pivots.
    pub fn any_equilibrium(&self, rounds: Range<usize>, watch: &Watch) -> Result<Option<Vec<f64>>> {
        const FIRST_PIVOTS: usize = 20;
        const MIN_LABELS: usize = 8;
        for round in rounds {
            let count = (self.len() >> round).max(MIN_LABELS).min(self.len());
            for missing in (0..count).map(|k| (k * self.len() / count + round) % self.len()) {
                if let Some(x) = self.lemke_howson(missing, FIRST_PIVOTS << (2 * round), watch)? {
                    return Ok(Some(x));
                }
            }
        }
        Ok(None)
    }

    /// Visits every equilibrium of a nondegenerate game, some of them more than once. Those that are quick to find come
    /// first: the pure ones, and then the ends of the Lemke-Howson paths.
    pub fn visit_equilibria(&self, visit: EquilibriumVisitor, watch: &Watch) -> Result<()> {
        let [m, n] = self.spans.each_ref().map(Range::len);
        let [of_rows, of_columns] = self.payoffs.each_ref().map(best_payoffs);
        for (i, j) in (0..m).flat_map(|i| (0..n).map(move |j| (i, j))) {
            if self.payoffs[0][(i, j)] == of_rows[j] && self.payoffs[1][(j, i)] == of_columns[i] {
                let mut x = vec![0.0; m + n];
                [x[i], x[m + j]] = self.totals;
                if visit(&x)?.is_break() {
                    return Ok(());
                }
            }
        }
        for missing in 0..m + n {
            if let Some(x) = self.lemke_howson(missing, (m + n) * (m + n), watch)?
                && visit(&x)?.is_break()
            {
                return Ok(());
            }
        }
        self.visit_vertices(usize::from(n < m), visit, watch)
    }

    /// Enumerates the vertices of one player's polytope, and visits those to which the other has a matching response.
    fn visit_vertices(&self, player: usize, visit: EquilibriumVisitor, watch: &Watch) -> Result<()> {
        // The stack of the depth-first search: each vertex, with the next column to try.
        let mut path = vec![(self.origin(player)?, 0)];
        let mut lu = Lu::default();
        let mut x = vec![0.0; self.len()];
        while let Some((vertex, column)) = path.last_mut() {
            if *column == vertex.nonbasic.len() {
                path.pop();
                continue;
            }
            *column += 1;
            let Some(child) = vertex.child(*column - 1) else { continue };
            watch.poll(4 * child.work())?;
            if self.complete_equilibrium(player, &child, &mut lu, &mut x)? && visit(&x)?.is_break() {
                break;
            }
            memory::require::<f64>(path.len() * child.work())?;
            path.push((child, 0));
        }
        Ok(())
    }

    /// Looks for a mix of the best responses to a vertex that makes the vertex a best response too. If there is one, x
    /// becomes that equilibrium.
    fn complete_equilibrium(
        &self,
        player: usize,
        vertex: &Vertex,
        lu: &mut Lu,
        x: &mut [f64],
    ) -> Result<bool> {
        let own = &self.spans[player];
        let other = &self.spans[1 - player];
        let payoffs = &self.payoffs[player];
        let within = |labels: &[usize], span: &Range<usize>| -> Vec<usize> {
            labels.iter().filter(|label| span.contains(label)).map(|label| label - span.start).collect()
        };
        let played = within(&vertex.basic, own);
        let responses = within(&vertex.nonbasic, other);
        let size = played.len();
        // The mix must give the same payoff, of one, to all strategies that the vertex plays.
        let mut mix = vec![1.0; played.len()];
        for (at, entry) in lu.matrix(size)?.iter_mut().enumerate() {
            *entry = payoffs[(played[at / size], responses[at % size])];
        }
        if size == 0 || !lu.factor(&|_| true) {
            return Ok(false);
        }
        lu.solve(&mut mix);
        if !mix.iter().all(|probability| *probability >= -RESPONSE_TOLERANCE) {
            return Ok(false);
        }
        x.fill(0.0);
        for (j, probability) in responses.iter().zip(mix) {
            x[other.start + j] = if probability > ROUNDING { probability } else { 0.0 };
        }
        let is_best =
            (0..own.len()).all(|i| dot(payoffs.row(i), &x[other.clone()]) <= 1.0 + RESPONSE_TOLERANCE);
        vertex.write(own.clone(), x);
        self.normalize(x);
        Ok(is_best && max_abs(x).is_finite())
    }
}
