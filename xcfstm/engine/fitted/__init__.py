"""The fitted model: all that predicts."""
