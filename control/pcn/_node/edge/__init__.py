"""A boundary node at work: its flows, its measurements and its talk with peers."""
