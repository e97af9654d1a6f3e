"""What a device's driver tells of it."""

import array
import fcntl
import socket
import struct
from functools import cache

from pcn._dataplane.interfaces import DeviceDetails

_SIOCETHTOOL = 0x8946
_GET_SETTINGS, _GET_STRINGS, _GET_STRING_SET_SIZES, _GET_FEATURES = 0x1, 0x1B, 0x37, 0x3A
_SETTINGS = struct.Struct("8xH14xH14x")  # the speed's low and high half
_SPEED_UNKNOWN = 2**32 - 1
_FEATURE_STRINGS = 4
_STRING_BYTES = 32
_FEATURE_BLOCK = struct.Struct("8xI4x")  # the active ones, of 32 features


def _ask(name: str, command: bytes, answer_bytes: int) -> bytes:
    """What the kernel wrote after the command. Raises OSError."""
    buffer = array.array("B", command + bytes(answer_bytes))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SIOCETHTOOL, struct.pack("16sP16x", name.encode(), buffer.buffer_info()[0]))
    return buffer.tobytes()[len(command) :]


def speed_of(device: DeviceDetails) -> int | None:
    """In bit/s, if the driver knows it."""
    try:
        low, high = _SETTINGS.unpack(_ask(device.name, struct.pack("I", _GET_SETTINGS), _SETTINGS.size))
    except OSError:
        return None
    megabits: int = high << 16 | low
    is_made_up = (device.kind, megabits) == ("tun", 10)  # what older kernels say of every tun device
    return None if megabits in (0, _SPEED_UNKNOWN) or is_made_up else megabits * 10**6


@cache
def _feature_names() -> list[str]:
    """In the order of their bits, which differs between kernels."""
    sizes = _ask("lo", struct.pack("I4xQ", _GET_STRING_SET_SIZES, 1 << _FEATURE_STRINGS), 4)
    count = int.from_bytes(sizes, "little")
    strings = _ask("lo", struct.pack("III", _GET_STRINGS, _FEATURE_STRINGS, count), count * _STRING_BYTES)
    return [name.rstrip(b"\0").decode() for (name,) in struct.iter_unpack(f"{_STRING_BYTES}s", strings)]


def has_features(name: str, *features: str) -> bool:
    """Whether all are on. False if the device has gone."""
    try:
        names = _feature_names()
        blocks = -(-len(names) // 32)
        answer = _ask(name, struct.pack("II", _GET_FEATURES, blocks), blocks * _FEATURE_BLOCK.size)
    except OSError:
        return False
    active = sum(bits << 32 * index for index, (bits,) in enumerate(_FEATURE_BLOCK.iter_unpack(answer)))
    return all(feature in names and active >> names.index(feature) & 1 for feature in features)
