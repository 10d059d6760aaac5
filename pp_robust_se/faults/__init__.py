"""What is wrong with the readings: the screen, the search for explanations, and the verdict."""
