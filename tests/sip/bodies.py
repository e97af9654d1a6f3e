"""SDP, and the bodies that carry it. Text stands for bytes, as Latin-1."""

WEST, EAST = "198.18.1.2", "198.18.2.2"
G711 = "RTP/AVP 8"
T38 = "udptl t38\na=T38FaxVersion:0\na=T38MaxBitRate:14400\na=T38FaxUdpEC:t38UDPRedundancy"
VIDEO = "RTP/AVP 96\nb=AS:1000\na=rtpmap:96 H264/90000"
ISUP = "\x01\x00\x60\x01\x0a\x00\x02\x08\x06\x83\x90\xff\x05\x10\x00\x00"
MIXED = "multipart/mixed;boundary=part"


def sdp(address, *media, session=""):
    family = "IP6" if ":" in address else "IP4"
    lines = ["v=0", f"o=- 1 1 IN {family} {address}", "s=-", f"c=IN {family} {address}", "t=0 0"]
    return "\n".join([*lines, *session.splitlines(), *(f"m={each}" for each in media), ""]).replace(
        "\n", "\r\n"
    )


def audio(address, port, *more, form=G711):
    return sdp(address, f"audio {port} {form}", *more)


def mixed(*parts):
    """Each part is a type and a body."""
    return (
        "".join(f"--part\r\nContent-Type: {kind}\r\n\r\n{body}\r\n" for kind, body in parts) + "--part--\r\n"
    )


def beside_isup(description):
    return mixed(("application/isup;version=itu-t92+", ISUP), ("application/sdp", description))
