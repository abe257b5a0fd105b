"""Evaluation of a problem: at a design, in chunks, with gradients, on devices and ranks."""
