"""The ways in, for the public functions and the commands alike."""
