"""AMPL's solver protocol: .nl files, options, .sol files and the command."""
