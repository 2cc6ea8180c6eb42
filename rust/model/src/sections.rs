//! A model's own bifunction, for the paper's methods. It is the Nikaido–Isoda function of the losses θₚ, plus the
//! terms of the stated forces and the general bifunctions fₚ:
//!
//! ```text
//!   f(x, y) = Σₚ (θₚ(yₚ, x₋ₚ) − θₚ(x)) + ⟨F(x), y − x⟩ + Σₚ fₚ(x, y)
//! ```
//!
//! On the tape, x is the variables and y the deviations. A section is f(x, ·) for a fixed x.

use std::sync::{Arc, Mutex, PoisonError};

use equipoise_expression::{Binary, Id, Leaf, Program, SharedTape, ZERO};
use equipoise_linalg::Matrix;
use equipoise_problem::bifunction::{Bifunction, BlackBox, Kernel, OwnProx, Section, with_operator};
use equipoise_problem::context::ensure_defined;
use equipoise_problem::error::require;
use equipoise_problem::{Context, Result, Watch};

use crate::compile::Parametrized;
use crate::compile::function::{Evaluation, TapeFunction, with_best_storage};
use crate::description::Description;
use crate::subproblem::SubproblemSolver;

pub(crate) struct Sections {
    n: usize,
    /// The variables of each player.
    players: Vec<Vec<usize>>,
    value: Program,
    /// The gradient in y, with its Jacobian in y and then in x.
    gradient: TapeFunction,
    is_quadratic: bool,
    has_kinks: bool,
    /// f(x, y), from which the subproblem is compiled when it is needed.
    tape: SharedTape,
    root: Id,
}

impl Sections {
    pub fn new(model: &mut Description, watch: &Watch) -> Result<Self> {
        require!(
            model.leader.is_none(),
            "the paper's methods and problem() can't take a model with a leader"
        );
        require!(
            model.first_moving().is_none(),
            "the paper's methods and problem() need a fixed set, but constraint[{}] is moving; use the default method",
            model.first_moving().unwrap_or(0)
        );
        let prices = model.tape.leaves(&model.roots().collect::<Vec<_>>(), Leaf::Price)?;
        require!(
            prices.is_empty(),
            "the paper's methods and problem() can't take a model that uses a price, as this one does that of constraint[{}]",
            prices.first().unwrap_or(&0)
        );
        let n = model.dim();
        let Description { tape, forces, players, .. } = &mut *model;
        let tape = tape.make_mut()?;
        let deviations =
            (0..n).map(|i| tape.leaf(Leaf::Deviation, i)).collect::<std::result::Result<Vec<_>, _>>()?;
        let mut parts = Vec::new();
        for (i, &force) in forces.iter().enumerate().filter(|(_, force)| **force != ZERO) {
            let step =
                tape.leaf(Leaf::Variable, i).and_then(|x| tape.binary(Binary::Subtract, deviations[i], x))?;
            parts.push((1.0, tape.binary(Binary::Multiply, force, step)?));
        }
        let mut owners = vec![usize::MAX; n];
        for (number, player) in players.iter().enumerate() {
            watch.check_now()?;
            player.controls.iter().for_each(|&i| owners[i] = number);
            let own = |kind: Leaf, i: usize| {
                (kind == Leaf::Variable && owners.get(i) == Some(&number)).then(|| deviations[i])
            };
            let deviated = if player.is_general { ZERO } else { tape.substitute(&[player.loss], own)?[0] };
            parts.push((
                1.0,
                if player.is_general {
                    player.loss
                } else {
                    tape.binary(Binary::Subtract, deviated, player.loss)?
                },
            ));
        }
        let value = tape.sum(parts).and_then(|value| tape.with_forms_as_norms(value))?;
        let mut has_kinks = false;
        let gradient = tape.gradient(&[(1.0, value)], &deviations, &mut |_, _| {
            has_kinks = true;
            Ok(None)
        })?;
        let column = |kind: Leaf, i: usize| {
            (kind != Leaf::Parameter).then_some(if kind == Leaf::Deviation { i } else { n + i })
        };
        Ok(Self {
            n,
            players: players.iter().map(|player| player.controls.clone()).collect(),
            value: Program::new(tape, &[value])?,
            gradient: TapeFunction::new(tape, &gradient, [n, 2 * n], column, watch)?,
            is_quadratic: gradient.iter().all(|&partial| !tape.dependence(partial).is_nonlinear),
            has_kinks,
            tape: model.tape.clone(),
            root: value,
        })
    }
}

impl Parametrized for Sections {
    /// If f(x, y) = ⟨Px + Qy + q, y − x⟩ with Q positive semidefinite, the bifunction is given by its matrices.
    fn at(self: Arc<Self>, parameters: &[f64]) -> Result<Bifunction> {
        let sections = &*self;
        let n = self.n;
        let mut state = SectionValues::new(sections, parameters)?;
        if sections.is_quadratic {
            let origin = vec![0.0; n];
            let mut q = vec![0.0; n];
            state.gradient_at(sections, &origin, &origin, &mut q);
            let mut curvature = state.jacobian(sections, false)?;
            let operator = state.jacobian(sections, true)?;
            equipoise_linalg::vector::scale(0.5, curvature.values_mut());
            let is_finite = equipoise_problem::check::finite("F", operator.values())
                .and(equipoise_problem::check::finite("F", &q))
                .is_ok();
            if is_finite && let Ok(curvature) = equipoise_problem::check::semidefinite("Q", &curvature, n) {
                let is_curved = curvature.values().iter().any(|entry| *entry != 0.0);
                return with_operator(operator, is_curved.then_some(curvature), q);
            }
        }
        Ok(Bifunction::new(
            SectionKernel { sections: self, parameters: parameters.to_vec(), spare: Mutex::new(Some(state)) },
            Some(n),
            Vec::new(),
        ))
    }
}

#[derive(Default)]
struct SectionValues {
    value: Vec<f64>,
    gradient: Evaluation,
    /// The x that `value` and `gradient` were last computed for.
    value_anchor: Vec<f64>,
    gradient_anchor: Vec<f64>,
}

/// Evaluates at (x, y). What depends on x alone is kept if x equals `anchor`.
fn run(program: &Program, x: &[f64], y: &[f64], anchor: &mut Vec<f64>, values: &mut [f64], out: &mut [f64]) {
    if anchor != x {
        program.run(Leaf::Variable, x, values);
        anchor.clear();
        anchor.extend_from_slice(x);
    }
    program.run(Leaf::Deviation, y, values);
    program.read(values, 0, out);
}

impl SectionValues {
    fn new(sections: &Sections, parameters: &[f64]) -> Result<Self> {
        let mut own = Self { value: sections.value.values()?, ..Self::default() };
        sections.value.run(Leaf::Parameter, parameters, &mut own.value);
        sections.gradient.load(parameters, &mut own.gradient)?;
        Ok(own)
    }

    fn gradient_at(&mut self, sections: &Sections, x: &[f64], y: &[f64], out: &mut [f64]) {
        run(&sections.gradient.program, x, y, &mut self.gradient_anchor, &mut self.gradient.values, out);
    }

    /// The Jacobian of ∇ᵧf at the last point: in y alone or, with `is_diagonal`, that of x ↦ ∇ᵧf(x, x).
    fn jacobian(&mut self, sections: &Sections, is_diagonal: bool) -> Result<Matrix> {
        let both = sections.gradient.sparse_jacobian(&mut self.gradient)?;
        let n = both.rows;
        let mut part = equipoise_linalg::Sparse::with_cols(both.rows);
        let mut row = Vec::new();
        for i in 0..n {
            row.extend(both.row(i).filter(|(j, _)| is_diagonal || *j < n).map(|(j, entry)| (j % n, entry)));
            part.push_row(&mut row);
        }
        with_best_storage(part)
    }
}

struct SectionKernel {
    sections: Arc<Sections>,
    parameters: Vec<f64>,
    /// Taken out while in use. A lock held during a call of a user's function could deadlock with Python's own.
    spare: Mutex<Option<SectionValues>>,
}

impl SectionKernel {
    fn with<T>(
        &self,
        cx: Context,
        work: impl FnOnce(&Sections, &mut SectionValues) -> Result<T>,
    ) -> Result<T> {
        let sections = &*self.sections;
        cx.count();
        cx.watch.poll(sections.gradient.program.work())?;
        let spare = || self.spare.lock().unwrap_or_else(PoisonError::into_inner);
        let taken = spare().take();
        let mut state = taken.map_or_else(|| SectionValues::new(sections, &self.parameters), Ok)?;
        let done = work(sections, &mut state);
        if done.is_err() {
            // An exception in a user's function may have left NaN there.
            state.value_anchor.clear();
            state.gradient_anchor.clear();
        }
        *spare() = Some(state);
        done
    }

    fn gradient_at(&self, x: &[f64], y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        self.with(cx, |sections, state| {
            state.gradient_at(sections, x, y, out);
            ensure_defined("the model", out, y)
        })
    }
}

impl Kernel for SectionKernel {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        self.gradient_at(&section.point, &section.point, &mut section.slope, cx)
    }

    fn black_box(&self) -> Option<&dyn BlackBox> {
        Some(self)
    }

    fn has_jacobian(&self) -> bool {
        true
    }

    fn jacobian(&self, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
        self.with(cx, |sections, state| {
            state.gradient_at(sections, x, x, &mut []);
            state.jacobian(sections, true).map(Some)
        })
    }

    fn is_native(&self) -> bool {
        !self.sections.value.has_callables()
    }

    fn add_difference_errors(&self, x: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        if self.is_native() {
            return Ok(());
        }
        self.with(cx, |sections, state| {
            state.gradient_at(sections, x, x, &mut []);
            sections.gradient.program.add_difference_errors(&state.gradient.values, out);
            Ok(())
        })
    }

    fn has_subproblem(&self) -> bool {
        self.sections.has_kinks
    }

    fn own_prox(&self) -> Option<OwnProx> {
        let mut solver =
            SubproblemSolver::new(self.sections.tape.clone(), self.sections.root, &self.parameters);
        Some(Box::new(move |data, out, cx| solver.solve(data, out, cx)))
    }
}

impl BlackBox for SectionKernel {
    fn value(&self, section: &Section, y: &[f64], cx: Context) -> Result<f64> {
        let mut value = [0.0];
        self.with(cx, |sections, state| {
            run(&sections.value, &section.point, y, &mut state.value_anchor, &mut state.value, &mut value);
            ensure_defined("the model", &value, y)
        })?;
        Ok(value[0])
    }

    fn gradient(&self, section: &Section, y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        self.gradient_at(&section.point, y, out, cx)
    }

    fn hessian(&self, section: &Section, y: &[f64], cx: Context) -> Result<Option<Matrix>> {
        self.with(cx, |sections, state| {
            state.gradient_at(sections, &section.point, y, &mut []);
            state.jacobian(sections, false).map(Some)
        })
    }

    fn players(&self, n: usize) -> Vec<Vec<usize>> {
        let players = &self.sections.players;
        if players.is_empty() { vec![(0..n).collect()] } else { players.clone() }
    }

    fn is_differenced(&self) -> bool {
        false
    }

    fn is_smooth(&self) -> bool {
        !self.has_subproblem()
    }
}
