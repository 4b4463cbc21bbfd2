"""Pictures of maps and of fits."""
