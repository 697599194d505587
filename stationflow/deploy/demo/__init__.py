"""The simulated stations of `up --demo`, and the writers of their files."""
