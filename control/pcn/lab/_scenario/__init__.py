"""`pcn lab run`: a whole domain in namespaces, with real daemons and real calls, from a TOML file."""
