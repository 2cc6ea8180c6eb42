//! The Fischer-Burmeister function φ(a, b) = a + b − √(a² + b²), which is zero exactly if a ≥ 0, b ≥ 0 and ab = 0.

/// A value of φ, and its partial derivatives.
struct Phi {
    value: f64,
    by_a: f64,
    by_b: f64,
}

/// An infinite a stands for a missing bound, and gives the limit φ = b.
#[inline(always)]
fn phi(a: f64, b: f64) -> Phi {
    if a == f64::INFINITY {
        return Phi { value: b, by_a: 0.0, by_b: 1.0 };
    }
    let root = (a * a + b * b).sqrt();
    if root == 0.0 {
        // An element of the generalized gradient at the kink.
        return Phi { value: 0.0, by_a: 0.5, by_b: 0.5 };
    }
    let sum = a + b;
    // The quotient equals the difference, and avoids its cancellation.
    let value = if sum > 0.0 { 2.0 * a * b / (sum + root) } else { sum - root };
    Phi { value, by_a: 1.0 - a / root, by_b: 1.0 - b / root }
}

/// Φᵢ, and its partial derivatives in zᵢ and in Gᵢ.
pub(super) struct FischerResidual {
    pub value: f64,
    pub by_unknown: f64,
    pub by_condition: f64,
}

/// Φᵢ = φ(zᵢ − lower, −φ(upper − zᵢ, −Gᵢ)), from the two distances and Gᵢ.
#[inline(always)]
pub(super) fn box_residual(to_lower: f64, to_upper: f64, condition: f64) -> FischerResidual {
    let inner = phi(to_upper, -condition);
    let outer = phi(to_lower, -inner.value);
    FischerResidual {
        value: outer.value,
        by_unknown: outer.by_a + outer.by_b * inner.by_a,
        by_condition: outer.by_b * inner.by_b,
    }
}
