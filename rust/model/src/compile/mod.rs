//! Compiles a model into the programs that evaluate its forces, constraints and bounds, for any parameters.

pub(crate) mod aggregates;
pub(crate) mod conditions;
mod equations;
pub(crate) mod formulas;
pub(crate) mod function;
pub(crate) mod large_player;
mod losses;
pub(crate) mod operator;
mod potential;
pub(crate) mod rows;
pub(crate) mod sets;
pub(crate) mod statement;

use std::sync::{Arc, OnceLock};

use equipoise_expression::{Dependence, Id, Leaf, Program, Tape};
use equipoise_linalg::memory;
use equipoise_problem::bifunction::Bifunction;
use equipoise_problem::error::require;
use equipoise_problem::{Error, Result, Watch};
use equipoise_solver::arrangement::Arrangement;

use self::conditions::{Conditions, MultiplierPlace};
use self::formulas::TapeNlp;
use self::large_player::LargePlayer;
use self::operator::ForceProgram;
use self::potential::LossTerms;
use self::rows::LinearRows;
use self::statement::StatedLosses;
use crate::description::Description;
use crate::once::once;

/// A bifunction that depends on the parameters.
pub(crate) trait Parametrized: Send + Sync {
    fn at(self: Arc<Self>, parameters: &[f64]) -> Result<Bifunction>;
}

/// How the problem is evaluated.
#[expect(clippy::large_enum_variant, reason = "a model has only one")]
pub(crate) enum ModelForm {
    /// The equilibrium conditions.
    Conditions(ForceProgram),
    /// The bifunction itself on the declared variables, for the paper's methods.
    Sections(Arc<dyn Parametrized>),
}

/// Which linear parts keep their aggregates, where that makes them far sparser.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LinearForm {
    /// None, unless its matrix would be huge.
    Explicit,
    AugmentedRows,
    /// Affine forces too. They are then treated as nonlinear, and so get no proof that there is no solution.
    Augmented,
}

pub(crate) struct Compiled {
    /// Its tape holds the derived expressions too.
    pub model: Description,
    pub conditions: Conditions,
    pub form: ModelForm,
    /// What the forces depend on.
    pub forces: Dependence,
    /// Whether they are affine and only treated as nonlinear, although their matrix could be formed.
    pub has_spare_matrix: bool,
    statement: OnceLock<StatedLosses>,
    large_players: OnceLock<Vec<Option<LargePlayer>>>,
    /// The variables of the players who minimize a loss.
    pub controls: Vec<usize>,
    pub has_losses: bool,
    /// Whether some loss is undefined at some finite point.
    pub may_be_undefined: bool,
    pub has_infinite_constants: bool,
    /// Whether it may call a user's code.
    pub has_callables: bool,
    pub rows: LinearRows,
    /// All lower bounds, and then all upper bounds.
    pub bounds: Program,
    pub bounds_vary: bool,
    /// What the bounds and the rows depend on.
    pub set: Dependence,
    /// The parameters in the bounds and the rows.
    pub set_parameters: Vec<usize>,
    /// What the rows add to the KKT conditions, once a derivative needs it.
    pub row_terms: OnceLock<Program>,
    /// The permutation and the signs that match equations with free variables, if they were needed.
    pub arrangement: Option<Arrangement>,
    /// Whether the losses can be minimized as nonlinear programs.
    pub has_programs: bool,
    pub programs: NlpCache,
    /// The values of the defined variables.
    definitions: Option<Program>,
}

impl Compiled {
    /// The equilibrium conditions of a model that has been prepared.
    pub fn new(model: Description, parameters: &[f64], watch: &Watch) -> Result<Self> {
        Self::in_form(model, None, LinearForm::Explicit, parameters, watch)
    }

    /// With `sections`, the problem is the model's own bifunction and set, which not every model has.
    pub fn in_form(
        mut model: Description,
        sections: Option<Arc<dyn Parametrized>>,
        linear_form: LinearForm,
        parameters: &[f64],
        watch: &Watch,
    ) -> Result<Self> {
        let as_stated = sections.is_some();
        memory::require::<f64>(40 * model.dim() + 4 * model.tape.node_count())?;
        let mut conditions = Conditions::of_constraints(&mut model)?;
        if as_stated {
            let first_lifted = conditions
                .multiplier_places
                .iter()
                .position(|place| matches!(place, MultiplierPlace::Unknown(_)));
            require!(
                first_lifted.is_none(),
                "the paper's methods and problem() need every constraint to be shared and linear, but constraint[{}] is not",
                first_lifted.unwrap_or(0)
            );
        } else {
            conditions.add_players(&mut model, watch)?;
        }

        let domains = model.domains()?;
        let tape = &model.tape;
        let n = conditions.forces.len();
        let bound_ids = [&conditions.lower[..], &conditions.upper].concat();
        require!(
            !tape.joint_dependence(&bound_ids).on_variables,
            "lower and upper may depend on parameters, but not on variables; use a constraint"
        );
        let mut forces = tape.joint_dependence(&conditions.forces);
        // Affine forces are stated by their matrix, which the solver can multiply with by itself.
        let may_iterate = forces.is_nonlinear;
        let operator = |tape: &Tape, own: &[Id]| ForceProgram::new(tape, own, &domains, may_iterate, watch);
        let mut form = match sections {
            Some(sections) => ModelForm::Sections(sections),
            None => ModelForm::Conditions(operator(tape, &conditions.forces)?),
        };
        let (mut arrangement, mut has_spare_matrix) = (None, false);
        if let ModelForm::Conditions(function) = &form {
            arrangement = equations::arrangement(
                &model,
                &conditions,
                function,
                forces.is_nonlinear,
                parameters,
                watch,
            )?;
            // Affine forces whose matrix is too large to form are treated as nonlinear.
            if !forces.is_nonlinear && function.avoids_matrix() {
                has_spare_matrix = function.can_afford_matrix() && linear_form == LinearForm::Augmented;
                forces.is_nonlinear = has_spare_matrix || !function.can_afford_matrix();
            }
        }
        if let Some(Arrangement { order, signs }) = &arrangement {
            let tape = model.tape.make_mut()?;
            let signed =
                order.iter().zip(signs).map(|(&row, &sign)| tape.sum([(sign, conditions.forces[row])]));
            conditions.forces = signed.collect::<std::result::Result<_, _>>()?;
            form = ModelForm::Conditions(operator(&model.tape, &conditions.forces)?);
        }
        let tape = &model.tape;
        let values: Vec<Id> = model.definitions.iter().map(|definition| definition.1).collect();
        let definitions = (!values.is_empty()).then(|| Program::new(tape, &values)).transpose()?;
        let rows = LinearRows::new(tape, &conditions.rows, n, linear_form != LinearForm::Explicit, watch)?;
        let of_set = [&bound_ids[..], &conditions.rows[0], &conditions.rows[1]].concat();
        let set = tape.joint_dependence(&of_set);
        let bounds = Program::new(tape, &bound_ids)?;
        let bounds_vary = tape.joint_dependence(&bound_ids).on_parameters;
        let set_parameters =
            if set.on_parameters { tape.leaves(&of_set, Leaf::Parameter)? } else { Vec::new() };
        let has_infinite_constants =
            matches!(&form, ModelForm::Conditions(function) if function.program.has_infinite_constants());
        let has_losses = !(as_stated || model.losses().is_empty());
        let may_be_undefined = tape.joint_dependence(&model.losses()).may_be_undefined;
        Ok(Self {
            controls: model
                .players
                .iter()
                .filter(|player| !player.is_general)
                .flat_map(|player| player.controls.clone())
                .collect(),
            has_callables: model.tape.has_callables(),
            has_programs: Self::can_descend_on(&model) && conditions.prices.is_empty(),
            programs: NlpCache::default(),
            arrangement,
            definitions,
            model,
            conditions,
            form,
            forces,
            statement: OnceLock::new(),
            large_players: OnceLock::new(),
            has_spare_matrix,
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

    pub fn statement(&self) -> Result<&StatedLosses> {
        once(&self.statement, || StatedLosses::new(&self.model, &self.conditions))
    }

    /// The derivatives of a player who keeps its aggregates.
    pub fn large_player(&self, player: usize, watch: &Watch) -> Result<Option<&LargePlayer>> {
        if !LargePlayer::is_large(&self.model.players[player].controls)
            || self.operator()?.aggregated(watch)?.is_none()
        {
            return Ok(None);
        }
        Ok(once(&self.large_players, || LargePlayer::all(&self.model, &self.conditions, watch))?[player]
            .as_ref())
    }

    pub fn operator(&self) -> Result<&ForceProgram> {
        match &self.form {
            ModelForm::Conditions(operator) => Ok(operator),
            ModelForm::Sections(_) => Err(Error::stalled("the model has no conditions")),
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

/// The losses as nonlinear programs, each compiled on first use.
#[derive(Default)]
pub(crate) struct NlpCache {
    terms: OnceLock<LossTerms>,
    /// Each player has two further parameters: the weights of its own terms and of its coupling terms.
    losses: OnceLock<(TapeNlp, Vec<NlpRow>)>,
    domain: OnceLock<TapeNlp>,
}

/// A constraint of the players' programs.
struct NlpRow {
    value: Id,
    is_equation: bool,
    player: Option<usize>,
}
