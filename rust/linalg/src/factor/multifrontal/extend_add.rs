//! The extend-add operation, which adds a child's update matrix U to its parent's front: F[tᵢ, tⱼ] += U[i, j], where t
//! lists the `targets`.

use crate::vector::simd;

/// Pairs of (child's column, parent's column). Runs of four consecutive ones are added by one vector instruction.
pub(crate) struct ExtendAdd {
    is_symmetric: bool,
    fours: Vec<(usize, usize)>,
    singles: Vec<(usize, usize)>,
}

impl ExtendAdd {
    /// In a symmetric front only the upper triangle is used, and the lower one may receive any values.
    pub fn new(is_symmetric: bool) -> Self {
        Self { is_symmetric, fours: Vec::new(), singles: Vec::new() }
    }

    fn plan(&mut self, targets: &[usize]) {
        self.fours.clear();
        self.singles.clear();
        let mut from = 0;
        while let Some(&to) = targets.get(from) {
            // The targets increase strictly, so checking the fourth shows that all four are consecutive.
            if targets.get(from + 3) == Some(&(to + 3)) {
                self.fours.push((from, to));
                from += 4;
            } else {
                self.singles.push((from, to));
                from += 1;
            }
        }
    }

    /// Adds the trailing square of the child's rows to a front of width `f`.
    pub fn add_child(&mut self, rows: &[f64], stride: usize, targets: &[usize], front: &mut [f64], f: usize) {
        self.plan(targets);
        let mut fours = &self.fours[..];
        let mut singles = &self.singles[..];
        simd(
            #[inline(always)]
            || {
                for (at, (row, &target)) in rows.chunks_exact(stride.max(1)).zip(targets).enumerate() {
                    let row = &row[stride - targets.len()..];
                    let out = &mut front[target * f..][..f];
                    for &(from, to) in fours {
                        let given = &row[from..from + 4];
                        let out = &mut out[to..to + 4];
                        let sums: [f64; 4] = std::array::from_fn(|lane| out[lane] + given[lane]);
                        out.copy_from_slice(&sums);
                    }
                    singles.iter().for_each(|&(from, to)| out[to] += row[from]);
                    if self.is_symmetric {
                        // Drop the columns that are left of the diagonal from the next row on.
                        fours = &fours[usize::from(fours.first().is_some_and(|four| four.0 + 3 == at))..];
                        singles = &singles[usize::from(singles.first().is_some_and(|one| one.0 == at))..];
                    }
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::ExtendAdd;

    #[test]
    fn each_entry_reaches_its_target() {
        let targets = [0, 2, 3, 4, 5, 6, 8, 9, 10, 11, 13];
        let stride = 13;
        let f = 14;
        let rows: Vec<f64> = (0..targets.len() * stride).map(|at| at as f64).collect();
        for is_symmetric in [false, true] {
            let mut front = vec![0.5; f * f];
            ExtendAdd::new(is_symmetric).add_child(&rows, stride, &targets, &mut front, f);
            let source = |target: usize| targets.iter().position(|own| *own == target);
            for at in (0..f * f).filter(|at| !is_symmetric || at / f <= at % f) {
                let added = source(at / f).zip(source(at % f)).map_or(0.0, |(i, j)| rows[i * stride + 2 + j]);
                assert_eq!(front[at], 0.5 + added);
            }
        }
    }
}
