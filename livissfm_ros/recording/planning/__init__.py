"""Which topics to use and on which clock, and reading by that plan."""
