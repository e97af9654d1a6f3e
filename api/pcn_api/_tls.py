"""TLS for pcnd's listener and towards its peers."""

import ssl
from pathlib import Path

from pcn._errors import PcnError


def server_context(cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise PcnError(
            f"cannot use --tls-cert {cert} with its key: {error.strerror}; "
            "both must be PEM, and the key unencrypted"
        ) from None
    return context
