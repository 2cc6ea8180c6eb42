//! The aggregates that a player moves, to first order. They take the positions after its variables, so that matrices and
//! normals stay sparse. A sweep along them turns a quantity at all positions into one in the variables, or the reverse.

/// Positions among a player's variables and aggregates, with a number for each.
pub(super) type Entries = Vec<(usize, f64)>;

#[derive(Clone)]
pub(super) struct AggregateChain {
    pub variables: usize,
    /// The equation of each aggregate. Its last entry is a one for that aggregate, and the others are at earlier positions.
    pub definitions: Vec<Entries>,
}

impl AggregateChain {
    pub fn positions(&self) -> usize {
        self.variables + self.definitions.len()
    }

    /// The positions and the coefficients in the sum that an aggregate is.
    fn terms(&self, position: usize) -> impl Iterator<Item = (usize, f64)> {
        let definition = &self.definitions[position - self.variables];
        definition[..definition.len() - 1].iter().map(|&(k, entry)| (k, -entry))
    }

    /// Extends values for the variables by one for each aggregate, which `add` folds from `zero` over its terms.
    pub fn forward<T: Copy>(&self, mut values: Vec<T>, zero: T, add: impl Fn(T, f64, T) -> T) -> Vec<T> {
        for position in self.variables..self.positions() {
            values.push(self.terms(position).fold(zero, |sum, (k, entry)| add(sum, entry, values[k])));
        }
        values
    }

    /// Passes the value of each aggregate down to its terms, and returns those of the variables. `add` gets both positions.
    pub fn backward<T: Copy>(&self, mut values: Vec<T>, add: impl Fn(T, f64, T, [usize; 2]) -> T) -> Vec<T> {
        for position in (self.variables..values.len()).rev() {
            for (k, entry) in self.terms(position) {
                values[k] = add(values[k], entry, values[position], [k, position]);
            }
        }
        values.truncate(self.variables);
        values
    }

    /// Bounds on the sizes at all positions, from those of the variables.
    pub fn bounds(&self, sizes: Vec<f64>) -> Vec<f64> {
        self.forward(sizes, 0.0, |sum, entry, size| sum + entry.abs() * size)
    }

    /// The same for typical sizes. That of an aggregate is about the length of its gradient.
    pub fn units(&self, units: Vec<f64>) -> Vec<f64> {
        self.forward(units, 0.0, |length, entry, unit| length.hypot(entry * unit))
    }

    /// A normal in the player's variables alone, as it was stated.
    pub fn stated(&self, normal: &Entries) -> Entries {
        let Some(last) = normal.iter().map(|entry| entry.0).max().filter(|k| *k >= self.variables) else {
            return normal.clone();
        };
        let mut dense = vec![0.0; last + 1];
        normal.iter().for_each(|&(k, entry)| dense[k] = entry);
        let dense = self.backward(dense, |sum, entry, above, _| sum + entry * above);
        dense.into_iter().enumerate().filter(|(_, entry)| *entry != 0.0).collect()
    }
}
