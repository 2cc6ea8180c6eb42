//! A model's programs, which depend on no values, and the set that they give for some parameters.

pub(crate) mod aggregates;
pub(crate) mod conditions;
mod equations;
pub(crate) mod formulas;
pub(crate) mod function;
mod losses;
pub(crate) mod operator;
mod potential;
pub(crate) mod sampled;
pub(crate) mod sets;
pub(crate) mod statement;

use std::sync::{Arc, OnceLock};

use equipoise_expression::{Dependence, Id, Leaf, Program, Tape};
use equipoise_linalg::memory;
use equipoise_problem::bifunction::Bifunction;
use equipoise_problem::error::require;
use equipoise_problem::{Error, Result, Watch};
use equipoise_solver::arrangement::Arrangement;

use self::conditions::{Conditions, Price};
use self::formulas::Formulas;
use self::function::Function;
use self::operator::Operator;
use self::potential::Terms;
use self::sampled::Sampled;
use self::statement::Statement;
use crate::description::Description;
use crate::once::once;

/// A bifunction that depends on the parameters.
pub(crate) trait Parametrized: Send + Sync {
    fn at(self: Arc<Self>, parameters: &[f64]) -> Result<Bifunction>;
}

/// What the unknowns are and what acts on them.
#[expect(clippy::large_enum_variant, reason = "a model has only one")]
pub(crate) enum Form {
    /// The conditions of equilibrium: the forces, and then what must not be negative for the losses to be defined.
    Conditions(Operator),
    /// The same, where they are sums over samples. The conditions then lack the players' forces.
    Sampled(Box<Sampled>),
    /// The bifunction itself on the declared variables, for the paper's methods.
    Sections(Arc<dyn Parametrized>),
}

pub(crate) struct Compiled {
    /// Its tape holds the derived expressions too.
    pub model: Description,
    pub conditions: Conditions,
    pub form: Form,
    pub forces: Dependence,
    statement: OnceLock<Statement>,
    /// The variables of the players who minimize a loss.
    pub controls: Vec<usize>,
    pub has_losses: bool,
    /// Whether some loss has no value for some finite numbers.
    pub may_be_undefined: bool,
    pub has_infinite_constants: bool,
    /// The inequalities and the equations, and the bounds.
    pub rows: [Function; 2],
    pub bounds: Program,
    pub bounds_vary: bool,
    pub set: Dependence,
    /// The parameters in the bounds and the rows.
    pub set_parameters: Vec<usize>,
    /// What the rows add to the KKT conditions, once a derivative needs it.
    pub row_terms: OnceLock<Program>,
    /// Where the equations have changed places or signs.
    pub arrangement: Option<Arrangement>,
    pub has_programs: bool,
    pub programs: Programs,

    unfolded: OnceLock<Operator>,
    /// The values of the defined variables.
    definitions: Option<Program>,
}

impl Compiled {
    /// The model must have been prepared. With `sections`, the problem is the model's own bifunction and set, which not
    /// every model has.
    pub fn new(
        mut model: Description,
        sections: Option<Arc<dyn Parametrized>>,
        parameters: &[f64],
        watch: &Watch,
    ) -> Result<Self> {
        let as_stated = sections.is_some();
        memory::require::<f64>(40 * model.dim() + 4 * model.tape.parts().0.len())?;
        let mut known = Vec::new();
        let mut conditions = Conditions::of_constraints(&mut model, &mut known)?;
        let sampled = if as_stated { None } else { Sampled::new(&model, &conditions, &known)? };
        if as_stated {
            let curved = conditions.prices.iter().position(|price| matches!(price, Price::Unknown(_)));
            require!(
                curved.is_none(),
                "the paper's methods and problem() need every constraint to be shared and linear, but constraint[{}] is not",
                curved.unwrap_or(0)
            );
        } else if sampled.is_some() {
            conditions.lagrangians = model.losses();
        } else {
            conditions.add_players(&mut model, &mut known, watch)?;
        }

        let domains = if sampled.is_some() { Vec::new() } else { model.domains()? };
        let tape = &model.tape;
        let n = conditions.forces.len();
        tape.survey(&mut known)?;
        let of = |ids: &[Id]| ids.iter().fold(Dependence::default(), |all, &id| all.and(known[id as usize]));
        let limits = [&conditions.lower[..], &conditions.upper].concat();
        require!(
            !of(&limits).on_variables,
            "lower and upper may depend on parameters, but not on variables; use a constraint"
        );
        let mut forces = match sampled {
            Some(_) => {
                Dependence { is_nonlinear: true, ..of(&conditions.forces).and(of(&conditions.lagrangians)) }
            }
            None => of(&conditions.forces),
        };
        // Affine forces are stated by their matrix, which the solver can multiply with by itself.
        let may_iterate = forces.is_nonlinear;
        let operator = |tape: &Tape, own: &[Id]| Operator::new(tape, (own, &domains), may_iterate, watch);
        let mut form = match (sections, sampled) {
            (Some(sections), _) => Form::Sections(sections),
            (_, Some(sampled)) => Form::Sampled(Box::new(sampled)),
            _ => Form::Conditions(operator(tape, &conditions.forces)?),
        };
        let mut arrangement = None;
        if let Form::Conditions(function) = &form {
            arrangement = equations::arrangement(
                (&model, &conditions),
                (function, forces.is_nonlinear),
                parameters,
                watch,
            )?;
            // Affine forces would be stated by their matrix.
            forces.is_nonlinear |= function.avoids_matrix();
        }
        if let Some(Arrangement { order, signs }) = &arrangement {
            let tape = model.tape.own()?;
            let signed =
                order.iter().zip(signs).map(|(&row, &sign)| tape.sum([(sign, conditions.forces[row])]));
            conditions.forces = signed.collect::<std::result::Result<_, _>>()?;
            form = Form::Conditions(operator(&model.tape, &conditions.forces)?);
        }
        let tape = &model.tape;
        let values: Vec<Id> = model.definitions.iter().map(|definition| definition.1).collect();
        let definitions = (!values.is_empty()).then(|| Program::new(tape, &values)).transpose()?;
        let [ineq, eq] =
            conditions.rows.each_ref().map(|rows| Function::of_variables(tape, rows, [rows.len(), n], watch));
        let set = of(&limits).and(of(&conditions.rows[0])).and(of(&conditions.rows[1]));
        let rows = [ineq?, eq?];
        let bounds = Program::new(tape, &limits)?;
        let bounds_vary = of(&limits).on_parameters;
        let of_set = if set.on_parameters {
            [&limits[..], &conditions.rows[0], &conditions.rows[1]].concat()
        } else {
            Vec::new()
        };
        let set_parameters = tape.leaves(&of_set, Leaf::Parameter)?;
        let has_infinite_constants =
            matches!(&form, Form::Conditions(function) if function.program.has_infinite_constants());
        let has_losses = !(as_stated || model.losses().is_empty());
        let may_be_undefined = of(&model.losses()).may_be_undefined;
        Ok(Self {
            controls: model
                .players
                .iter()
                .filter(|player| !player.is_general)
                .flat_map(|player| player.controls.clone())
                .collect(),
            has_programs: Self::can_descend_on(&model),
            programs: Programs::default(),

            unfolded: OnceLock::new(),
            arrangement,
            definitions,
            model,
            conditions,
            form,
            forces,
            statement: OnceLock::new(),
            has_losses,
            may_be_undefined,
            has_infinite_constants,
            rows,
            bounds,
            bounds_vary,
            set,
            set_parameters,
            row_terms: OnceLock::new(),
        })
    }

    pub fn statement(&self) -> Result<&Statement> {
        once(&self.statement, || Statement::new(&self.model, &self.conditions))
    }

    /// A sampled model's conditions on a scalar tape, for what samples can't do.
    fn unfolded(&self) -> Result<&Operator> {
        once(&self.unfolded, || {
            memory::require::<f64>(8 * self.model.tape.parts().0.len())?;
            let mut model = self.model.clone();
            let (mut known, watch) = (Vec::new(), Watch::default());
            let mut conditions = Conditions::of_constraints(&mut model, &mut known)?;
            conditions.add_players(&mut model, &mut known, &watch)?;
            let domains = model.domains()?;
            Operator::new(&model.tape, (&conditions.forces, &domains), true, &watch)
        })
    }

    pub fn operator(&self) -> Result<&Operator> {
        match &self.form {
            Form::Conditions(operator) => Ok(operator),
            Form::Sampled(_) => self.unfolded(),
            Form::Sections(_) => Err(Error::stalled("the model has no conditions")),
        }
    }

    /// Gives the defined variables their values.
    pub fn define(&self, x: &mut [f64], parameters: &[f64]) -> Result<()> {
        let Some(program) = &self.definitions else { return Ok(()) };
        let mut values = program.values()?;
        program.run(Leaf::Parameter, parameters, &mut values);
        program.run(Leaf::Variable, x, &mut values);
        self.model.definitions.iter().enumerate().for_each(|(k, &(i, _))| x[i] = program.output(&values, k));
        Ok(())
    }

    /// The number of unknowns.
    pub fn dim(&self) -> usize {
        self.conditions.forces.len()
    }
}

#[derive(Default)]
pub(crate) struct Programs {
    terms: OnceLock<Terms>,
    /// Two further parameters for each player weigh its own terms and the others.
    losses: OnceLock<(Formulas, Vec<Row>)>,
    domain: OnceLock<Formulas>,
    /// For nonlinear forces. It only decides which method comes first, so the first parameters stand for all.
    pub are_convex: OnceLock<bool>,
}

/// A constraint of the players' programs.
struct Row {
    value: Id,
    is_equation: bool,
    player: Option<usize>,
}
