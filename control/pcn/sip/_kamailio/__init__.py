"""What Kamailio loads, and `install`, which writes it out."""
