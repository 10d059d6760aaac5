"""Errors of the net itself, as explanations that compete with faults of meters."""
