"""Joint draws, by simulating the error of the fit."""
