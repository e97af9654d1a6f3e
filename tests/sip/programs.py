"""Real phones and a real media relay, on hosts of a lab."""

import itertools
import random
import wave
from pathlib import Path

from pcn.lab._sip.programs import find_program

RELAY_PORTS = range(30_000, 30_400)
RELAY_CONTROL = ("127.0.0.1", 2223)

# What each kind of call adds to a baresip's account and to its configuration.
KINDS = {
    "g711": ("audio_codecs=PCMA", ""),
    "g711 at 10 ms": ("audio_codecs=PCMA;ptime=10", ""),
    "opus": ("audio_codecs=opus/48000/2", ""),
    "srtp": ("audio_codecs=G722/16000/1;mediaenc=srtp-mand", ""),
    "ice and dtls": ("audio_codecs=PCMA;mediaenc=dtls_srtp;medianat=ice", "rtcp_mux yes"),
}

_MODULES = ("g711", "g722", "opus", "aufile", "aubridge", "srtp", "dtls_srtp", "ice")
_SECONDS = 60
_serial = itertools.count()


def start_rtpengine(host, address):
    """In user space, since its kernel module would be the whole machine's."""
    relay = host.spawn(
        *(find_program("rtpengine"), "--config-file=none", "--table=-1", "--foreground", "--log-stderr"),
        *(
            f"--interface={address}",
            "--listen-ng={}:{}".format(*RELAY_CONTROL),
            "--tos=184",
            "--num-threads=1",
        ),
        *(f"--port-min={RELAY_PORTS.start}", f"--port-max={RELAY_PORTS.stop - 1}"),
    )
    relay.wait_for_output("Startup complete")
    return relay


class Baresip:
    """It answers by itself and sends noise, the hardest thing to compress, from a port in `rtp_ports`."""

    def __init__(self, lab, interface, kind, *, registrar=None, dial=None):
        number = next(_serial)
        account, more = KINDS[kind]
        self.rtp_ports = range(20_000 + 100 * number, 20_100 + 100 * number)
        address = f"{interface.ipv4}:{6000 + 2 * number}"
        self.uri = f"sip:baresip{number}@{registrar or address}"
        folder = lab.directory / f"baresip-{number}"
        folder.mkdir()
        _write_noise(folder / "noise.wav", *{"opus": (48_000, 2), "srtp": (16_000, 1)}.get(kind, (8_000, 1)))
        lines = [f"sip_listen {address}", f"net_interface {interface.name}", "rtp_tos 184", more]
        lines += [
            f"dns_server {interface.peer.ipv4}:53",
            f"rtp_ports {self.rtp_ports[0]}-{self.rtp_ports[-1]}",
        ]
        lines += [
            f"audio_source aufile,{folder}/noise.wav",
            "audio_player aubridge,a",
            "audio_alert aubridge,b",
        ]
        lines += ["module_path /usr/lib/baresip/modules", *(f"module {name}.so" for name in _MODULES)]
        lines += ["module_app account.so", "module_app menu.so", ""]
        (folder / "config").write_text("\n".join(lines))
        (folder / "accounts").write_text(
            f"<{self.uri}>;regint={600 if registrar else 0};answermode=auto;{account}\n"
        )
        command = ["-e", f"/dial {dial}"] if dial else []
        self.process = interface.host.spawn(
            find_program("baresip"), "-4", "-f", folder, "-t", _SECONDS, *command
        )
        self.process.wait_for_output("200 OK" if registrar else "baresip is ready")


def is_rtp(payload):
    """Not RTCP, STUN or DTLS, which may share its port (RFC 5761, RFC 7983)."""
    return payload[0] >> 6 == 2 and not 192 <= payload[1] <= 223


def _write_noise(path: Path, hertz, channels):
    with wave.open(str(path), "wb") as sound:
        sound.setparams((channels, 2, hertz, 0, "NONE", ""))
        sound.writeframes(random.Random(0).randbytes(2 * channels * hertz) * _SECONDS)
