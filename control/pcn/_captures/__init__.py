"""Capture files: reading and rewriting pcap and pcapng, and replaying them through a marker."""

from enum import StrEnum


class EngineName(StrEnum):
    """Here, so that the command line can list the engines without importing them."""

    KERNEL = "kernel"
    MODEL = "model"
