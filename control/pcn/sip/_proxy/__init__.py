"""Admission in a SIP proxy of many processes. `calls.Proxy` is all that it needs of that proxy."""
