"""Marginals whose distribution functions have no closed form."""
