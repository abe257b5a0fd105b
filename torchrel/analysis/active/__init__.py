"""Active learning: a surrogate of an expensive model, refined where it matters, and audited."""
