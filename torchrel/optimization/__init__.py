"""Strategies of reliability-based design optimization, and the drivers that they run under."""
