"""The search from coarse scales to fine ones."""
