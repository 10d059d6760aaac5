"""Estimation from streams of IEEE C37.118, as they come or as they were recorded."""
