//! Functions that are not made of the elementary operations: splines, and a user's own.
//!
//! A call is recorded in ordinary nodes, so that derivatives and sparsity need no rules of their own:
//!
//! ```text
//! φ(a, b) = Call(φ, a, b) + Slope(Call(∂₁φ, a, b), a) + Slope(Call(∂₂φ, a, b), b)
//! ```
//!
//! A `Call` has the value but no derivative. `Slope(d, a)` has the value zero, and the derivative d in a. The operand of
//! a `Call` is a list that `Pack` nodes link: the function's number, the order of the derivative in each argument, and
//! then the arguments.

use std::sync::Arc;

use crate::{Binary, Graph, Id, Node, Unary};

/// A function of one or more numbers, which is evaluated for many points at once.
pub trait Function: Send + Sync {
    /// The partial derivative of these `orders`, one for each argument. `arguments` holds all values of the first
    /// argument, and then those of the next. `errors` are estimates for derivatives by differences, and otherwise stay
    /// zero. A value that is undefined is NaN.
    fn evaluate(&self, orders: &[usize], arguments: &[f64], values: &mut [f64], errors: &mut [f64]);

    /// Whether it calls no code of a user's.
    fn is_native(&self) -> bool;
}

pub(crate) type Functions = Vec<Arc<dyn Function>>;

/// What a `Call` node stands for.
#[derive(Default)]
pub(crate) struct Call {
    pub function: usize,
    pub orders: Vec<usize>,
    pub arguments: Vec<Id>,
}

impl Call {
    /// Reads the list of a `Call` node into this one.
    pub fn read(&mut self, graph: &Graph, id: Id) {
        self.arguments.clear();
        let Node::Unary(Unary::Call, mut rest) = graph.node(id) else { return };
        while let Node::Binary(Binary::Pack, earlier, last) = graph.node(rest) {
            self.arguments.push(last);
            rest = earlier;
        }
        self.arguments.reverse();
        let number = |id: Id| graph.node(id).as_constant().map_or(usize::MAX, |number| number as usize);
        self.orders.clear();
        self.orders.extend(self.arguments.drain(..self.arguments.len() / 2).map(number));
        self.function = number(rest);
    }
}
