"""Models: named variables, parameters and players, recorded on a tape that Rust differentiates and evaluates."""
