"""Solutions of K u = f that know their own error, with their gradients."""
