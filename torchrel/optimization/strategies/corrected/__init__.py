"""Corrected SORA: a first-order model of every mode, set right by a few sampled assessments."""
