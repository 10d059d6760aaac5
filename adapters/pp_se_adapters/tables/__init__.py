"""Measurement tables and historians' exports."""
