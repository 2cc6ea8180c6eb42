//! Small files whose values are known in closed form. In the texts here, a comma stands for a line end.

use std::f64::consts::{FRAC_PI_4, LN_2, PI};

use equipoise_expression::{Id, Leaf, Program};

use crate::{Instance, PartKind, Partner, ReadError, read};

const INF: f64 = f64::INFINITY;

/// Maximize x₀² + 4 x₁ subject to 1 ≤ x₀ x₁ + 3 x₀ ≤ 9, with x₀ ≥ 0 and x₁ ≤ 5.
const PROGRAM: &str = "C0,o2,v0,v1,O0 1,o5,v0,s2,x1,1 2.5,r,0 1 9,b,2 0,1 5,k1,1,J0 1,0 3,G0 1,1 4";

/// `sizes` are the numbers of variables, rows and objectives, and `terms` those of the linear terms.
fn file(sizes: &str, terms: &str, defined: usize, segments: &str) -> String {
    let header = format!("g3 1 1 0,{sizes},0 0,0 0,0 0 0,0 0 0 1,0 0 0 0 0,{terms},0 0,{defined} 0 0 0 0");
    format!("{header},{segments},").replace(',', "\n")
}

fn program() -> String {
    file("2 1 1", "1 1", 0, PROGRAM)
}

/// One free row in two free variables.
fn formula(expression: &str) -> String {
    file("2 1 0", "0 0", 0, &format!("C0,{expression},r,3,b,3,3"))
}

/// The same as [`program`], in binary.
fn binary_program(is_big_endian: bool) -> Vec<u8> {
    let arithmetic = if is_big_endian { "0 0 2 1" } else { "0 0 1 1" };
    let text = program().replacen('g', "b", 1).replace("0 0 0 1", arithmetic);
    let mut bytes: Vec<u8> = text.split_inclusive('\n').take(10).flat_map(str::bytes).collect();
    // A token is a letter, or else a 16-bit (h), 32-bit (i) or real (f) number.
    let tokens = "C i0 o i2 v i0 v i1 O i0 i1 o i5 v i0 s h2 x i1 i1 f2.5 r 0 f1 f9 b 2 f0 1 f5 \
                  k i1 i1 J i0 i1 i0 f3 G i0 i1 i1 f4";
    for token in tokens.split(' ') {
        let mut encoded = match token.split_at(1) {
            ("h", number) => number.parse::<i16>().unwrap().to_le_bytes().to_vec(),
            ("i", number) => number.parse::<i32>().unwrap().to_le_bytes().to_vec(),
            ("f", number) => number.parse::<f64>().unwrap().to_le_bytes().to_vec(),
            _ => token.into(),
        };
        if is_big_endian {
            encoded.reverse();
        }
        bytes.extend(encoded);
    }
    bytes
}

fn instance(text: &str) -> Instance {
    read(text.as_bytes()).unwrap()
}

fn value(instance: &Instance, root: Id, x: &[f64]) -> f64 {
    let program = Program::new(&instance.tape, &[root]).unwrap();
    let mut values = program.values().unwrap();
    program.run(Leaf::Parameter, &[], &mut values);
    program.run(Leaf::Variable, x, &mut values);
    program.output(&values, 0)
}

fn refusal(bytes: &[u8]) -> String {
    match read(bytes) {
        Err(ReadError::Refused(reason)) => reason,
        _ => panic!("not refused: {}", bytes.escape_ascii()),
    }
}

#[test]
fn segments_give_rows_bounds_a_start_and_an_objective() {
    let found = instance(&program());
    assert_eq!(found.bounds, [[0.0, INF], [-INF, 5.0]]);
    assert_eq!(found.limits, [[1.0, 9.0]]);
    assert_eq!(found.start, [0.0, 2.5]);
    assert_eq!(value(&found, found.bodies[0], &[3.0, 5.0]), 24.0);
    let objective = found.objective.as_ref().unwrap();
    assert!(objective.is_maximized);
    assert_eq!(value(&found, objective.value, &[3.0, 5.0]), 29.0);
}

#[test]
fn the_header_gives_its_options_and_a_tolerance() {
    assert_eq!(instance(&program()).options, (vec![1, 1, 0], None));
    assert_eq!(instance(&program().replace("g3 1 1 0", "g2 1 3 0.25")).options, (vec![1, 3], Some(0.25)));
}

#[test]
fn every_encoding_gives_the_same_instance() {
    let plain = instance(&program());
    let skipped = "d1\n0 7\nS4 1 scale\n0 0.5\n";
    let commented = format!("\u{FEFF}{}{skipped}", program().replace('\n', "\t# note\r\n"));
    for bytes in [binary_program(false), binary_program(true), commented.into_bytes()] {
        let found = read(&bytes).unwrap();
        assert_eq!(found.tape.parts().unwrap(), plain.tape.parts().unwrap());
        assert_eq!((&found.bodies, &found.limits), (&plain.bodies, &plain.limits));
        assert_eq!((&found.bounds, &found.start), (&plain.bounds, &plain.start));
    }
}

#[test]
fn operators_have_their_values() {
    // At x₀ = −2 and x₁ = 3. The hyperbolic functions of ln 2 are 3/4, 5/4 and 3/5.
    #[rustfmt::skip]
    let cases = [
        ("o0,v0,v1", 1.0), ("o1,v0,v1", -5.0), ("o2,v0,v1", -6.0), ("o3,v1,v0", -1.5), ("o5,v0,v1", -8.0),
        ("o6,v0,v1", 0.0), ("o6,v1,v0", 5.0), ("o76,v0,l4", 16.0), ("o77,v1", 9.0), ("o78,n2,v1", 8.0),
        ("o11,3,v1,v0,n1", -2.0), ("o12,3,v0,v1,n1", 3.0), ("o54,3,v0,v1,n4", 5.0), ("o54,0", 0.0),
        ("o13,o3,v1,v0", -2.0), ("o14,o3,v1,v0", -1.0), ("o15,v0", 2.0), ("o16,v1", -3.0), ("o80,v0,n2", -4.0),
        ("o39,n9", 3.0), ("o42,n100", 2.0), ("o43,n2", LN_2), ("o44,o43,v1", 3.0), ("o79,o43,v1", 0.75),
        ("o40,o43,n2", 0.75), ("o45,o43,n2", 1.25), ("o37,o43,n2", 0.6),
        ("o50,n0.75", LN_2), ("o52,n1.25", LN_2), ("o47,n0.6", LN_2),
        ("o51,n0.5", PI / 6.0), ("o53,n0.5", PI / 3.0), ("o49,n1", FRAC_PI_4), ("o48,v1,n-3", 0.75 * PI),
        ("o41,o51,n0.6", 0.6), ("o46,o51,n0.6", 0.8), ("o38,o51,n0.6", 0.75),
        ("o20,n0,v1", 1.0), ("o21,n0,v1", 0.0), ("o34,v0", 0.0), ("o73,v0,v1", 1.0),
        ("o70,3,v0,v1,n0", 0.0), ("o71,3,n0,n0,v0", 1.0),
        ("o35,o22,v0,v1,n7,o43,v0", 7.0), ("o72,o29,v0,v1,n7,v1", 3.0),
        // The slopes are 1, 2 and 4, with breakpoints at −1 and 1.
        ("o64,3,n1,n-1,n2,n1,n4,v0", -3.0), ("o64,3,n1,n-1,n2,n1,n4,v1", 10.0),
    ];
    for (expression, expected) in cases {
        let found = instance(&formula(expression));
        assert!((value(&found, found.bodies[0], &[-2.0, 3.0]) - expected).abs() < 1e-14, "{expression}");
    }
}

#[test]
fn comparisons_are_right_below_at_and_above_a_tie() {
    #[rustfmt::skip]
    let cases = [(22, [1, 0, 0]), (23, [1, 1, 0]), (24, [0, 1, 0]), (28, [0, 1, 1]), (29, [0, 0, 1]), (30, [1, 0, 1])];
    for (code, expected) in cases {
        let found = instance(&formula(&format!("o{code},v0,v1")));
        let truths = [1.0, 2.0, 3.0].map(|x| value(&found, found.bodies[0], &[x, 2.0]));
        assert_eq!(truths, expected.map(f64::from), "operator {code}");
    }
}

#[test]
fn a_deep_expression_needs_no_recursion() {
    let found = instance(&formula(&format!("{}v0", "o0,n1,".repeat(100_000))));
    assert_eq!(value(&found, found.bodies[0], &[0.5, 0.0]), 100_000.5);
}

#[test]
fn defined_variables_build_on_each_other() {
    // v₁ = 2 x + x², v₂ = 3 v₁ + 1, and the row is v₁ v₂.
    let found = instance(&file("1 1 0", "0 0", 2, "V1 1 0,0 2,o77,v0,V2 1 0,1 3,n1,C0,o2,v1,v2,r,3,b,3"));
    assert_eq!(value(&found, found.bodies[0], &[2.0]), 8.0 * 25.0);
}

#[test]
fn a_pair_has_its_helper_substituted_unless_that_is_bounded() {
    // x₁ ⊥ x₀ ≥ 0, and 2 x₁ − x₀² = 6.
    let pair = |bound: &str| {
        let segments = format!("C0,n0,C1,o16,o77,v0,r,5 1 1,4 6,b,2 0,{bound},J0 1,1 1,J1 1,1 2");
        instance(&file("2 2 0", "2 0", 0, &segments))
    };
    assert!(pair("2 0").helpers.is_empty());
    let mut found = pair("3");
    assert_eq!(found.partners, [Some(Partner { variable: 0, side: Some(0) }), None]);
    assert_eq!((found.helpers[0].variable, found.helpers[0].row), (1, 1));
    assert_eq!(value(&found, found.bodies[0], &[4.0, f64::NAN]), 11.0);
    let statement = found.state().unwrap().0.model;
    assert!(statement.parts.iter().map(|part| part.kind).eq([PartKind::Complement, PartKind::Definition]));
    assert!(statement.goal.is_none());
}

#[test]
fn every_truncation_is_refused() {
    for whole in [program().into_bytes(), binary_program(false)] {
        for length in 0..whole.len() {
            let reason = refusal(&whole[..length]);
            assert!(
                reason.contains("cut") || reason.contains("more than the file holds"),
                "{length}: {reason}"
            );
        }
    }
}

#[test]
fn an_error_names_its_line_and_cause() {
    let edited = |old: &str, new: &str| program().replacen(old, new, 1);
    let cases = [
        (edited("g", "z"), "line 1: this is no .nl file"),
        (edited("2 1 1", "2000 1 1"), "line 2: the header promises more"),
        (edited("0 0 0 1", "0 1 0 1"), "line 6: external functions"),
        (edited("0 0 0 0 0", "0 1 0 0 0"), "line 7: integer variables"),
        (edited("2.5", "2.5.1"), "line 20: \"2.5.1\" is not a number"),
        (edited("2.5", "nan"), "line 20: a number is NaN"),
        (edited("0 1 9", "7"), "line 22: '7' is no kind of bound"),
        (edited("0 1 9", "5 1 0"), "line 22: a pair's variable is counted from 1"),
        (program() + "C0\nn1\n", "line 33: a segment comes twice"),
        (program() + "S0 0 sosno\n", "line 32: special ordered sets"),
        (program() + "Z\n", "line 32: no segment begins with 'Z'"),
        (formula("v2"), "line 12: there is no variable 2"),
        (formula("v0 1"), "line 12: the line holds more"),
        (formula("o4,v0,v1"), "line 12: operator 4 rounds"),
        (formula("o99"), "line 12: operator 99 is unknown"),
        (formula("o12,0"), "line 13: an operator has no operands"),
        (formula("o64,1,v1,v0"), "line 15: a piecewise-linear term needs finite"),
        (file("1 1 0", "0 0", 1, "C0,v1"), "line 12: variable 1 is used before it is defined"),
    ];
    for (text, expected) in cases {
        let reason = refusal(text.as_bytes());
        assert!(reason.starts_with(expected), "{reason}");
    }
}
