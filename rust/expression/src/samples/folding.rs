//! Finds the sums whose terms are one formula with changing data, and writes that formula once.

use std::collections::{BTreeSet, HashMap};

use equipoise_linalg::memory::Result;

use crate::{Binary, Dependence, Id, Leaf, Node, ONE, Tape, Term, Unary, ZERO};

/// Fewer terms fill too few tiles.
const FEWEST_SAMPLES: usize = 64;
/// The folded tape must be this many times shorter. Sums that turn out not to fold may take this part of a pass.
const SHORTENING: usize = 24;

/// What differs from one sample to the next, or is the same for all but no constant.
#[derive(Clone, PartialEq)]
pub(super) enum Datum {
    Nodes(Vec<Id>),
    Weights(Vec<f64>),
}

/// On its tape a parameter is a datum, and a deviation is a total over the samples.
pub(super) struct Folded {
    pub tape: Tape,
    pub roots: Vec<Id>,
    /// One sample's term in each total.
    pub terms: Vec<Id>,
    pub data: Vec<Datum>,
    pub count: usize,
}

/// How a bundle is made of others. A weight that differs between the samples is a datum.
enum SumShape {
    Unknown,
    Fixed,
    Variable(usize),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    Sum(Vec<(Vec<f64>, usize)>),
    Total { weights: Vec<f64>, terms: usize, constant: f64 },
}

/// A node for each sample, or one for all.
struct Bundle {
    ids: Vec<Id>,
    shape: SumShape,
}

struct RunSearch<'a> {
    tape: &'a Tape,
    known: &'a [Dependence],
    bundles: Vec<Bundle>,
    by_ends: HashMap<[Id; 2], Vec<usize>>,
    count: Option<usize>,
    /// The nodes and terms that have been looked at.
    work: usize,
}

fn collapsed<T: PartialEq>(mut each: Vec<T>) -> Vec<T> {
    if each.iter().all(|own| *own == each[0]) {
        each.truncate(1);
    }
    each
}

impl RunSearch<'_> {
    fn bundle(&mut self, ids: Vec<Id>) -> usize {
        self.work += ids.len();
        let ids = collapsed(ids);
        let alike = self.by_ends.entry([ids[0], ids[ids.len() - 1]]).or_default();
        let is_same = |at: &usize| self.bundles.get(*at).is_some_and(|bundle| bundle.ids == ids);
        alike.iter().copied().find(is_same).unwrap_or_else(|| {
            alike.push(self.bundles.len());
            self.bundles.push(Bundle { ids, shape: SumShape::Unknown });
            self.bundles.len() - 1
        })
    }

    fn varies(&self, id: Id) -> bool {
        self.known[id as usize].on_variables
    }

    /// `None` unless the nodes are alike and smooth.
    fn shape_of(&mut self, ids: &[Id]) -> Option<SumShape> {
        let tape = self.tape;
        if !ids.iter().any(|&id| self.varies(id)) {
            return ids
                .iter()
                .all(|&id| tape.constant_at(id).is_none_or(f64::is_finite))
                .then_some(SumShape::Fixed);
        }
        if tape.kink_at(ids[0]).is_some() || self.known[ids[0] as usize].has_jumps {
            return None;
        }
        let nodes = ids.iter().map(|&id| tape.node(id));
        Some(match tape.node(ids[0]) {
            Node::Leaf(Leaf::Variable, i) if ids.len() == 1 => SumShape::Variable(i as usize),
            Node::Leaf(..) | Node::Constant(..) => return None,
            Node::Unary(operation, _) => {
                let operand = |node| {
                    if let Node::Unary(own, a) = node { (own == operation).then_some(a) } else { None }
                };
                SumShape::Unary(operation, self.bundle(nodes.map(operand).collect::<Option<_>>()?))
            }
            Node::Binary(operation, ..) => {
                // The tape sorts operands by their age, which for a constant may be any.
                let may_swap = matches!(operation, Binary::Add | Binary::Multiply);
                let operands = |node| match node {
                    Node::Binary(own, a, b) if own == operation => {
                        Some(if may_swap && !self.varies(b) { (b, a) } else { (a, b) })
                    }
                    _ => None,
                };
                let (first, second) = nodes.map(operands).collect::<Option<(Vec<Id>, Vec<Id>)>>()?;
                SumShape::Binary(operation, self.bundle(first), self.bundle(second))
            }
            Node::Sum(_, len) => {
                let terms = |node| {
                    if let Node::Sum(start, own) = node {
                        (own == len).then(|| tape.terms_of(start, len))
                    } else {
                        None
                    }
                };
                let sums: Vec<&[Term]> = nodes.map(terms).collect::<Option<_>>()?;
                let term = |k: usize| {
                    let (weights, ids): (Vec<f64>, Vec<Id>) = sums.iter().map(|terms| terms[k]).unzip();
                    weights
                        .iter()
                        .all(|weight| weight.is_finite())
                        .then(|| (collapsed(weights), self.bundle(ids)))
                };
                SumShape::Sum((0..len as usize).map(term).collect::<Option<_>>()?)
            }
        })
    }

    /// The shape of a sum over samples. Otherwise it leaves the bundles as they were.
    fn total_at(&mut self, id: Id, most: usize) -> Option<SumShape> {
        let Node::Sum(start, len) = self.tape.node(id) else { return None };
        let (terms, constant) = match self.tape.terms_of(start, len) {
            [terms @ .., (constant, ONE)] => (terms, *constant),
            terms => (terms, 0.0),
        };
        if !self.varies(id)
            || terms.len() < FEWEST_SAMPLES
            || self.count.is_some_and(|count| count != terms.len())
        {
            return None;
        }
        let (weights, ids): (Vec<f64>, Vec<Id>) = terms.iter().copied().unzip();
        let first = self.bundles.len();
        let own = self.bundle(ids);
        // The oldest nodes come first, where differing variables show soonest.
        let mut waiting = BTreeSet::new();
        let mut listed = first;
        let mut is_alike = weights.iter().chain([&constant]).all(|weight| weight.is_finite());
        while is_alike {
            let new = std::mem::replace(&mut listed, self.bundles.len())..self.bundles.len();
            waiting.extend(
                new.filter(|&at| self.bundles[at].ids.len() > 1).map(|at| (self.bundles[at].ids[0], at)),
            );
            let Some((_, at)) = waiting.pop_first() else {
                self.count = Some(terms.len());
                return Some(SumShape::Total { weights: collapsed(weights), terms: own, constant });
            };
            let shape = self.shape_of(&self.bundles[at].ids.clone());
            is_alike =
                shape.map(|shape| self.bundles[at].shape = shape).is_some() && self.bundles.len() <= most;
        }
        self.bundles.truncate(first);
        None
    }
}

impl Folded {
    /// `None` unless that makes the roots far shorter.
    pub fn new(tape: &Tape, known: &[Dependence], roots: &[Id]) -> Result<Option<Self>> {
        let most = tape.nodes.len() / SHORTENING;
        let mut search =
            RunSearch { tape, known, bundles: Vec::new(), by_ends: HashMap::new(), count: None, work: 0 };
        let roots: Vec<usize> = roots.iter().map(|&root| search.bundle(vec![root])).collect();
        let mut wasted = 0;
        let mut at = 0;
        while let Some(Bundle { ids, shape }) = search.bundles.get(at) {
            if let (SumShape::Unknown, &[id]) = (shape, &ids[..]) {
                let before = search.work;
                let total = search.total_at(id, most);
                wasted += if total.is_none() { search.work - before } else { 0 };
                match total.or_else(|| search.shape_of(&[id])) {
                    Some(shape) if search.bundles.len() <= most && wasted <= tape.nodes.len() / 4 => {
                        search.bundles[at].shape = shape
                    }
                    _ => return Ok(None),
                }
            }
            at += 1;
        }
        search.count.map(|count| Self::written(tape, search.bundles, &roots, count)).transpose()
    }

    fn written(source: &Tape, mut bundles: Vec<Bundle>, roots: &[usize], count: usize) -> Result<Self> {
        let mut own =
            Self { tape: Tape::default(), roots: Vec::new(), terms: Vec::new(), data: Vec::new(), count };
        let mut order: Vec<usize> = (0..bundles.len()).collect();
        order.sort_by_key(|&at| bundles[at].ids[0]);
        let mut images = vec![ZERO; bundles.len()];
        let mut weights_rows = HashMap::new();
        for at in order {
            let Bundle { ids, shape } = &mut bundles[at];
            let mut weighted = |own: &mut Self, weights: Vec<f64>, id: Id| {
                if let [weight] = weights[..] {
                    return Ok((weight, id));
                }
                let bits: Vec<u64> = weights.iter().map(|weight| weight.to_bits()).collect();
                let row = *weights_rows.entry(bits).or_insert_with(|| own.add(Datum::Weights(weights)));
                let weight = own.tape.leaf(Leaf::Parameter, row)?;
                own.tape.binary(Binary::Multiply, weight, id).map(|id| (1.0, id))
            };
            images[at] = match std::mem::replace(shape, SumShape::Unknown) {
                SumShape::Unknown | SumShape::Fixed => {
                    match source.constant_at(ids[0]).filter(|_| ids.len() == 1) {
                        Some(value) => own.tape.constant(value)?,
                        None => {
                            let row = own.add(Datum::Nodes(std::mem::take(ids)));
                            own.tape.leaf(Leaf::Parameter, row)?
                        }
                    }
                }
                SumShape::Variable(i) => own.tape.leaf(Leaf::Variable, i)?,
                SumShape::Unary(operation, a) => own.tape.unary(operation, images[a])?,
                SumShape::Binary(operation, a, b) => own.tape.binary(operation, images[a], images[b])?,
                SumShape::Sum(terms) => {
                    let terms = terms.into_iter().map(|(weights, a)| weighted(&mut own, weights, images[a]));
                    let terms = terms.collect::<Result<Vec<Term>>>()?;
                    own.tape.sum(terms)?
                }
                SumShape::Total { weights, terms, constant } => {
                    let (weight, term) = weighted(&mut own, weights, images[terms])?;
                    let total = own.total(term)?;
                    own.tape.sum([(weight, total), (constant, ONE)])?
                }
            };
        }
        own.roots = roots.iter().map(|&root| images[root]).collect();
        Ok(own)
    }

    fn add(&mut self, datum: Datum) -> usize {
        self.data.push(datum);
        self.data.len() - 1
    }

    /// The leaf for the sum of a term over all samples.
    pub fn total(&mut self, term: Id) -> Result<Id> {
        if term == ZERO {
            return Ok(ZERO);
        }
        self.terms.push(term);
        self.tape.leaf(Leaf::Deviation, self.terms.len() - 1)
    }

    /// The gradient in some variables, by the chain rule through each total. No term may depend on a total.
    pub fn gradient(&mut self, root: Id, variables: &[usize]) -> Result<Vec<Id>> {
        let totals = self.tape.leaves(&[root], Leaf::Deviation)?;
        let kinds = variables
            .iter()
            .map(|&i| (Leaf::Variable, i))
            .chain(totals.iter().map(|&k| (Leaf::Deviation, k)));
        let leaves = kinds.map(|(kind, i)| self.tape.leaf(kind, i)).collect::<Result<Vec<Id>>>()?;
        let outer = self.tape.gradient(&[(1.0, root)], &leaves, &mut |_, _| Ok(None))?;
        let (direct, prices) = outer.split_at(variables.len());
        // While the terms are differentiated, further parameters stand for their prices.
        let first = self.data.len();
        let mut priced = Vec::new();
        for (at, &k) in totals.iter().enumerate() {
            let price = self.tape.leaf(Leaf::Parameter, first + at)?;
            priced.push((1.0, self.tape.binary(Binary::Multiply, price, self.terms[k])?));
        }
        let inner = self.tape.gradient(&priced, &leaves[..variables.len()], &mut |_, _| Ok(None))?;
        let price = |kind: Leaf, i: usize| {
            i.checked_sub(first).filter(|_| kind == Leaf::Parameter).map(|at| prices[at])
        };
        let inner = self.tape.substitute(&inner, price)?;
        let slope = |(&direct, term): (&Id, Id)| {
            self.total(term).and_then(|total| self.tape.binary(Binary::Add, direct, total))
        };
        direct.iter().zip(inner).map(slope).collect()
    }
}
