"""Estimators of failure probabilities, one to a file."""
