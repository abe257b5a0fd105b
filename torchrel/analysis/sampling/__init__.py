"""The estimators that sample, and the parts that they share."""
