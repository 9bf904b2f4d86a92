"""The penalised estimator."""
