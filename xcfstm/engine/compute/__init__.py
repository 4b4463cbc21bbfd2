"""Compiling kernels and running them on threads or a cluster."""
