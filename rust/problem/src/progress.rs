//! What iterations share in telling whether they get anywhere.

/// Armijo's constant: a step of length t must remove this share of t times the merit.
pub const SUFFICIENT_DECREASE: f64 = 1e-4;

/// Counts the steps since a measure last fell by a worthwhile share.
pub struct Stall {
    share: f64,
    least: f64,
    idle: usize,
}

impl Stall {
    /// A value is progress if it is below this share of the last one that was.
    pub fn new(share: f64) -> Self {
        Self { share, least: f64::INFINITY, idle: 0 }
    }

    /// Takes one step's value, and returns the steps without progress.
    pub fn note(&mut self, value: f64) -> usize {
        if value < self.share * self.least {
            self.least = value;
            self.idle = 0;
        } else {
            self.idle += 1;
        }
        self.idle
    }

    /// The last value that was progress.
    pub fn least(&self) -> f64 {
        self.least
    }
}

#[cfg(test)]
mod tests {
    use super::Stall;

    #[test]
    fn small_falls_add_up_to_progress() {
        let mut stall = Stall::new(0.5);
        assert_eq!([8.0, 6.0, 5.0, f64::NAN, 3.9, 3.0].map(|value| stall.note(value)), [0, 1, 2, 3, 0, 1]);
    }
}
