"""Where a population's curves can come from: equations, exported profiles, SBML or a function."""
