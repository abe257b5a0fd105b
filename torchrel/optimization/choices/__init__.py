"""Designs that choose from a list or a catalogue."""
