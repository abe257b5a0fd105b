"""The elements. Each file states the mathematics of one."""
