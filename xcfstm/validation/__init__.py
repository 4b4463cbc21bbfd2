"""Cross-validation: folds, refits and their scores."""
