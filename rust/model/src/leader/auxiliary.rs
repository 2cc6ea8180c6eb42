//! Gives some nodes of the MPEC unknowns of their own, so that it is smooth on each branch, and sparse.
//!
//! A kink is a complementarity pair in disguise. A long sum that many conditions share would fill the Jacobian, and
//! one inside a nonlinear function would fill the Hessian.
//!
//! | Node | Becomes | Force on w |
//! |---|---|---|
//! | max(a, b) | a + w, with w ≥ 0 | w − (b − a) |
//! | \|a\| | 2w − a, with w ≥ 0 | w − a |
//! | Σ xᵢ | w | w − Σ xᵢ |

use equipoise_expression::{Binary, Id, Leaf, Node, Tape, Unary, ZERO};
use equipoise_linalg::memory::{Result, filled};

/// A sum gets an unknown if it has this many terms, and they would be repeated this many times.
const MANY: u32 = 64;

pub(super) struct AuxiliaryUnknown {
    pub force: Id,
    pub is_kink: bool,
    /// Its value, as an expression of the other unknowns.
    pub value: Id,
}

/// How the roots use a node.
#[derive(Clone, Copy, Default)]
struct NodeUse {
    /// The paths from the roots to it. One through a nonlinear function counts as [`MANY`].
    paths: u32,
    /// Whether it is in a branch of a choice, where it need not be defined.
    is_gated: bool,
}

fn uses(tape: &Tape, roots: &[Id]) -> Result<Vec<NodeUse>> {
    let mut uses = filled(tape.node_count(), NodeUse::default())?;
    roots.iter().for_each(|&root| uses[root as usize].paths += 1);
    for id in tape.reachable(roots)?.into_iter().rev() {
        let own = uses[id as usize];
        let node = tape.node(id);
        let is_linear = tape.is_linear_operation(id);
        tape.for_operands(id, |operand| {
            let NodeUse { paths, is_gated } = &mut uses[operand as usize];
            *paths = paths.saturating_add(if is_linear { own.paths } else { MANY });
            *is_gated |= own.is_gated || matches!(node, Node::Binary(Binary::Gate, ..));
        });
    }
    Ok(uses)
}

/// Rewrites the expressions in terms of new unknowns, which are numbered from `first`.
pub(super) fn introduce(
    tape: &mut Tape,
    places: &mut [&mut Id],
    first: usize,
) -> Result<Vec<AuxiliaryUnknown>> {
    let roots: &[Id] = &places.iter().map(|root| **root).collect::<Vec<_>>();
    let uses = uses(tape, roots)?;
    let mut added = Vec::new();
    let rewritten = tape.rewrite(roots, |tape, old, new| {
        let NodeUse { paths, is_gated } = uses[old as usize];
        if !tape.dependence(old).on_variables || is_gated && tape.dependence(old).may_be_undefined {
            return Ok(new);
        }
        // The node is `base` plus `weight` times the unknown, which follows `excess`.
        let (base, weight, excess, value) = match (tape.node(old), tape.node(new)) {
            (Node::Unary(Unary::Abs, old_a), Node::Unary(Unary::Abs, a)) => {
                (tape.unary(Unary::Negative, a)?, 2.0, a, tape.binary(Binary::Maximum, old_a, ZERO)?)
            }
            (Node::Binary(Binary::Maximum, old_a, old_b), Node::Binary(Binary::Maximum, a, b)) => {
                // A parameter may be infinite, and so can't be the base. A constant keeps the node within its range.
                let is_base = |id: Id| tape.constant_at(id).is_some_and(f64::is_finite);
                let is_first = is_base(old_a) || tape.dependence(old_a).on_variables && !is_base(old_b);
                let [old_base, base, other] = if is_first { [old_a, a, b] } else { [old_b, b, a] };
                (
                    base,
                    1.0,
                    tape.binary(Binary::Subtract, other, base)?,
                    tape.binary(Binary::Subtract, old, old_base)?,
                )
            }
            (Node::Sum(_, len), _) if len >= MANY && paths >= MANY && !is_of_squares(tape, old) => {
                (ZERO, 1.0, new, old)
            }
            _ => return Ok(new),
        };
        let unknown = tape.leaf(Leaf::Variable, first + added.len())?;
        let is_kink = !matches!(tape.node(old), Node::Sum(..));
        added.push(AuxiliaryUnknown {
            force: tape.binary(Binary::Subtract, unknown, excess)?,
            is_kink,
            value,
        });
        tape.sum([(1.0, base), (weight, unknown)])
    })?;
    places.iter_mut().zip(rewritten).for_each(|(root, id)| **root = id);
    Ok(added)
}

/// Such a sum must stay whole, so that a norm of it is still known as a kink.
fn is_of_squares(tape: &Tape, sum: Id) -> bool {
    let mut is_of_squares = true;
    tape.for_operands(sum, |term| is_of_squares &= matches!(tape.node(term), Node::Unary(Unary::Square, _)));
    is_of_squares
}
