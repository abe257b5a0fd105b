"""Analyses inside `torch.func`, and the derivatives that they refuse."""
