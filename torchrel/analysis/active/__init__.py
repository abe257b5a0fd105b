"""Active learning: a surrogate of a dear model, refined where it matters and then audited."""
