"""IEEE C37.118 of 2005 and 2011: frames, recordings, and both ends of a connection."""
