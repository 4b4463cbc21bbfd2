"""The numerical core. It sees only arrays."""
