"""One HTML file that says what to fix."""
