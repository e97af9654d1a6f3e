"""The rigs of `pcn demo`: the real daemon and real traffic."""
