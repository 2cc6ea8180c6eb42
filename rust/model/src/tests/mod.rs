//! Small models whose forces, solutions and derivatives have closed forms.

mod builder;
mod compiling;
mod constraints;
mod kinks;
mod leader;
mod parameters;
mod players;
