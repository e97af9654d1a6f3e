"""Linux's IPsec with fixed keys, as an IKE daemon would leave it."""


def ipsec_commands(near, far):
    """For the xfrm interface whose if_id is 1."""
    commands = ["ip xfrm state flush", "ip xfrm policy flush"]
    for direction, src, dst in (("out", near, far), ("in", far, near), ("fwd", far, near)):
        ends = f"src {src} dst {dst} proto esp"
        if direction != "fwd":
            cipher = f"aead 'rfc4106(gcm(aes))' 0x{'5a' * 20} 128"
            commands.append(f"ip xfrm state add {ends} spi 1 mode tunnel if_id 1 flag af-unspec {cipher}")
        commands += [
            f"ip xfrm policy add src {every} dst {every} dir {direction} if_id 1 tmpl {ends} mode tunnel"
            for every in ("0.0.0.0/0", "::/0")
        ]
    return commands
