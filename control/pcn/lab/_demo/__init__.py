"""`pcn demo`: the real daemon and real traffic in a lab, as a series of acts."""
