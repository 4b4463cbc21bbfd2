"""Points to checked arrays."""
