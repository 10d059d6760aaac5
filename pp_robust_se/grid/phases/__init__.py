"""The three-phase model of a net: its sequence networks, reduced, and turned into phases."""
