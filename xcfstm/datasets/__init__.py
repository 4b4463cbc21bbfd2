"""Data to try the package on: real house sales, and simulations with a known truth."""

from xcfstm.datasets._lucas import lucas_houses
from xcfstm.datasets._simulation import simulate

__all__ = ["lucas_houses", "simulate"]
