//! No bytes make the reader panic, and whatever it reads can be evaluated.
#![no_main]

use equipoise_expression::{Leaf, Program};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(mut instance) = equipoise_ampl::read(bytes) {
        let program = Program::new(&instance.tape, &instance.bodies).unwrap();
        program.run(Leaf::Variable, &instance.start, &mut program.values().unwrap());
        drop(instance.state());
    }
});
