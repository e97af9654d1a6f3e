"""G.711 silence as a capture to play, since `rtp_stream` in SIPp 3.6 has one port for all calls."""

import struct
from pathlib import Path

# Longer than a run that succeeds can last.
_SECONDS = 200
_PACKETS_PER_SECOND = 50
_SAMPLES = b"\xd5" * 160
_PCMA = 8
_IP_UDP_RTP_BYTES = 20 + 8 + 12

CALL_BPS = 8 * (_IP_UDP_RTP_BYTES + len(_SAMPLES)) * _PACKETS_PER_SECOND


def write_sound(path: Path) -> None:
    """SIPp fills in the addresses and ports itself."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for number in range(_SECONDS * _PACKETS_PER_SECOND):
            rtp = struct.pack("!BBHII", 0x80, _PCMA, number, number * len(_SAMPLES), 1) + _SAMPLES
            udp = struct.pack("!HHHH", 6000, 6000, 8 + len(rtp), 0) + rtp
            frame = struct.pack("!12xHBxH4xBB10x", 0x0800, 0x45, 20 + len(udp), 64, 17) + udp
            seconds, microseconds = divmod(number * 10**6 // _PACKETS_PER_SECOND, 10**6)
            file.write(struct.pack("<IIII", 1 + seconds, microseconds, len(frame), len(frame)) + frame)
