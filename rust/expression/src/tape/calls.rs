//! Records calls of functions, in the form that `function` describes.

use std::sync::Arc;

use equipoise_linalg::memory::Result;

use crate::function::Call;
use crate::{Binary, Function, Id, Tape, Unary};

impl Tape {
    /// Returns its number.
    pub fn add_function(&mut self, function: Arc<dyn Function>) -> usize {
        self.functions.push(function);
        self.functions.len() - 1
    }

    pub fn has_functions(&self) -> bool {
        !self.functions.is_empty()
    }

    /// Whether one of them is a user's code.
    pub fn has_callables(&self) -> bool {
        self.functions.iter().any(|function| !function.is_native())
    }

    pub fn call(&mut self, function: usize, arguments: &[Id]) -> Result<Id> {
        self.differentiable(Call {
            function,
            orders: vec![0; arguments.len()],
            arguments: arguments.to_vec(),
        })
    }

    /// A `Call` node, together with the slopes that make it differentiable.
    pub(crate) fn with_slopes(&mut self, call: Id) -> Result<Id> {
        let mut read = Call::default();
        read.read(self, call);
        self.differentiable(read)
    }

    fn differentiable(&mut self, mut call: Call) -> Result<Id> {
        let mut terms = vec![(1.0, self.bare(&call)?)];
        for k in 0..call.orders.len() {
            if self.constant_at(call.arguments[k]).is_some() {
                continue;
            }
            call.orders[k] = call.orders[k].wrapping_add(1);
            let slope = self.bare(&call)?;
            call.orders[k] = call.orders[k].wrapping_sub(1);
            terms.push((1.0, self.binary(Binary::Slope, slope, call.arguments[k])?));
        }
        self.sum(terms)
    }

    fn bare(&mut self, call: &Call) -> Result<Id> {
        let mut list = self.constant(call.function as f64)?;
        for &order in &call.orders {
            let order = self.constant(order as f64)?;
            list = self.binary(Binary::Pack, list, order)?;
        }
        for &argument in &call.arguments {
            list = self.binary(Binary::Pack, list, argument)?;
        }
        self.unary(Unary::Call, list)
    }
}
