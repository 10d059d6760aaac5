"""A historian's export: from its cells, block by block, to one row per instant."""
