"""Centres, their neighbours and kernel-weighted sums."""
