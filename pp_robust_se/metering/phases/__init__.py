"""Meters on single phases: what they read, which phases carry power, and how they may be wired."""
