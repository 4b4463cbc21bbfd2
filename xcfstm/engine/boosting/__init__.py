"""Boosted trees that correct the linear predictor for what covariates do nonlinearly."""
