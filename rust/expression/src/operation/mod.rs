//! The elementary operations: their names, values and derivatives.

mod special;

use std::f64::consts::FRAC_2_SQRT_PI;

macro_rules! operations {
    ($(#[$doc:meta])* $kind:ident { $($variant:ident = $name:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[repr(u8)]
        pub enum $kind { $($variant),* }

        impl $kind {
            /// Stored tapes refer to these by position, so new ones go at the end.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn named(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$variant),)* _ => None }
            }
        }
    };
}

operations! {
    /// `Norm` is the square root of a sum of squares. `Step` is 0 below zero, ½ at zero and 1 above, and `AtMostZero`
    /// is 1 up to zero and 0 above. `Hazard` is the derivative of `LogNdtr`. For `Call`, see `function`.
    Unary {
        Negative = "negative", Square = "square", Sqrt = "sqrt", Cbrt = "cbrt", Exp = "exp", Expm1 = "expm1",
        Log = "log", Log1p = "log1p", Sin = "sin", Cos = "cos", Tan = "tan", Asin = "arcsin", Acos = "arccos",
        Atan = "arctan", Sinh = "sinh", Cosh = "cosh", Tanh = "tanh", Asinh = "arcsinh", Acosh = "arccosh",
        Atanh = "arctanh", Abs = "absolute", Sign = "sign", Norm = "norm", Step = "step", Logistic = "expit",
        Erf = "erf", Erfc = "erfc", LogNdtr = "log_ndtr", Hazard = "hazard", LogGamma = "gammaln",
        AtMostZero = "at_most_zero", Floor = "floor", Call = "call",
    }
}

operations! {
    /// `Ratio` is a quotient that is zero where its numerator is. The first operand of a `Gate` is 0 or 1, and
    /// multiplies the second, which may be undefined where it is 0. For `Pack` and `Slope`, see `function`.
    Binary {
        Add = "add", Subtract = "subtract", Multiply = "multiply", Divide = "divide", Power = "power",
        Maximum = "maximum", LogAddExp = "logaddexp", Atan2 = "arctan2", Ratio = "ratio", TimesLog = "xlogy",
        Gate = "gate", Polygamma = "polygamma", Pack = "pack", Slope = "slope",
    }
}

fn sign(a: f64) -> f64 {
    if a == 0.0 { 0.0 } else { a.signum() }
}

fn logistic(a: f64) -> f64 {
    1.0 / (1.0 + (-a).exp())
}

impl Unary {
    /// Whether the tape may simplify it by the operation of its operand, as in −(−a).
    pub(crate) fn looks_into_its_operand(self) -> bool {
        matches!(self, Self::Negative | Self::Square | Self::Sqrt)
    }

    #[inline]
    pub fn value(self, a: f64) -> f64 {
        match self {
            Self::Negative => -a,
            Self::Square => a * a,
            // Adding zero turns −0 into 0, whose inverse has the sign of the derivative.
            Self::Sqrt | Self::Norm => a.sqrt() + 0.0,
            Self::Cbrt => a.cbrt(),
            Self::Exp => a.exp(),
            Self::Expm1 => a.exp_m1(),
            Self::Log => a.ln(),
            Self::Log1p => a.ln_1p(),
            Self::Sin => a.sin(),
            Self::Cos => a.cos(),
            Self::Tan => a.tan(),
            Self::Asin => a.asin(),
            Self::Acos => a.acos(),
            Self::Atan => a.atan(),
            Self::Sinh => a.sinh(),
            Self::Cosh => a.cosh(),
            Self::Tanh => a.tanh(),
            Self::Asinh => a.asinh(),
            Self::Acosh => a.acosh(),
            Self::Atanh => a.atanh(),
            Self::Abs => a.abs(),
            Self::Sign => sign(a),
            Self::Step => 0.5 + 0.5 * sign(a),
            Self::Logistic => logistic(a),
            Self::Erf => libm::erf(a),
            Self::Erfc => libm::erfc(a),
            Self::LogNdtr => special::log_ndtr(a),
            Self::Hazard => special::hazard(a),
            Self::LogGamma => libm::lgamma(a),
            Self::Floor => a.floor(),
            // Only a program knows the function.
            Self::Call => f64::NAN,
            Self::AtMostZero if a.is_nan() => a,
            Self::AtMostZero => f64::from(a <= 0.0),
        }
    }

    /// The derivative at a, where the operation has the value v.
    #[inline]
    pub(crate) fn derivative(self, a: f64, v: f64) -> f64 {
        match self {
            Self::Negative => -1.0,
            Self::Square => 2.0 * a,
            Self::Sqrt | Self::Norm => 0.5 / v,
            Self::Cbrt => 1.0 / (3.0 * v * v),
            Self::Exp => v,
            Self::Expm1 => a.exp(),
            Self::Log => 1.0 / a,
            Self::Log1p => 1.0 / (1.0 + a),
            Self::Sin => a.cos(),
            Self::Cos => -a.sin(),
            Self::Tan => 1.0 + v * v,
            Self::Asin => 1.0 / (1.0 - a * a).sqrt(),
            Self::Acos => -1.0 / (1.0 - a * a).sqrt(),
            Self::Atan => 1.0 / (1.0 + a * a),
            Self::Sinh => a.cosh(),
            Self::Cosh => a.sinh(),
            Self::Tanh => a.cosh().powi(-2),
            Self::Asinh => 1.0 / a.hypot(1.0),
            Self::Acosh => 1.0 / (a * a - 1.0).sqrt(),
            Self::Atanh => 1.0 / (1.0 - a * a),
            Self::Abs => sign(a),
            Self::Sign | Self::Step | Self::AtMostZero | Self::Floor | Self::Call => 0.0,
            Self::Logistic => v * logistic(-a),
            Self::Erf => FRAC_2_SQRT_PI * (-a * a).exp(),
            Self::Erfc => -FRAC_2_SQRT_PI * (-a * a).exp(),
            Self::LogNdtr => special::hazard(a),
            Self::Hazard => special::hazard_derivative(a, v),
            Self::LogGamma => special::polygamma(0.0, a),
        }
    }
}

impl Binary {
    pub(crate) fn is_commutative(self) -> bool {
        matches!(self, Self::Add | Self::Multiply)
    }

    #[inline]
    pub fn value(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Ratio | Self::TimesLog | Self::Gate if a == 0.0 => 0.0,
            Self::Multiply | Self::Gate => a * b,
            Self::Divide | Self::Ratio => a / b,
            // The commonest powers take a tenth of the library's time, and lose at most one more unit in the last place.
            Self::Power if b == 3.0 => a * a * a,
            Self::Power if b == 4.0 => (a * a) * (a * a),
            Self::Power => a.powf(b),
            Self::Maximum => {
                if a >= b || a.is_nan() {
                    a
                } else {
                    b
                }
            }
            Self::LogAddExp if a == b => a + std::f64::consts::LN_2,
            Self::LogAddExp => a.max(b) + (-(a - b).abs()).exp().ln_1p(),
            Self::Atan2 => a.atan2(b),
            Self::TimesLog => a * b.ln(),
            Self::Polygamma => special::polygamma(a, b),
            Self::Pack | Self::Slope => 0.0,
        }
    }

    /// [∂v/∂a, ∂v/∂b], where the operation has the value v. The second may be left zero unless `needs_second`.
    #[inline(always)]
    pub(crate) fn partials(self, a: f64, b: f64, v: f64, needs_second: bool) -> [f64; 2] {
        match self {
            Self::Add => [1.0, 1.0],
            Self::Subtract => [1.0, -1.0],
            Self::Multiply => [b, a],
            Self::Gate | Self::Slope => [0.0, a],
            Self::Pack => [0.0; 2],
            Self::Divide | Self::Ratio => [1.0 / b, -v / b],
            Self::Power => {
                let in_base = if v.is_normal() && a != 0.0 { b * v / a } else { b * a.powf(b - 1.0) };
                [
                    if b == 0.0 { 0.0 } else { in_base },
                    if needs_second { Self::TimesLog.value(v, a) } else { 0.0 },
                ]
            }
            Self::Maximum => [Unary::Step.value(a - b), Unary::Step.value(b - a)],
            Self::LogAddExp => [logistic(a - b), logistic(b - a)],
            Self::Atan2 => [b / (a * a + b * b), -a / (a * a + b * b)],
            Self::TimesLog => [b.ln(), Self::Ratio.value(a, b)],
            Self::Polygamma => [0.0, special::polygamma(a + 1.0, b)],
        }
    }
}
