"""`pcn lab run sip`: Kamailio, as examples/kamailio configures it, and SIPp across a lab domain."""
