"""The functions that pcn.cfg calls, and Kamailio as a `Proxy`. This runs only inside Kamailio."""

import base64
import json
import math
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import KSR

from .._message import Message
from .._proxy.calls import Calls, Level, Table
from .._proxy.parties import REASON, Hop, Request, call_key
from .._proxy.settings import Settings
from .._proxy.signalling import Signalling
from .._proxy.upkeep import Upkeep

_HOST_OF_URI = re.compile(r"(?:[^@]*@|\w+:)(\[[^]]*]|[^:;?]*)")


class Kamailio:
    @contextmanager
    def locked(self, key: str) -> Iterator[None]:
        """By way of pcn.cfg, since the Python functions for locks differ between Kamailio 5 and 6."""
        KSR.pv.sets("$var(pcn_locked)", key)
        KSR.route("PCN_LOCK")
        try:
            yield
        finally:
            KSR.route("PCN_UNLOCK")

    def get(self, table: Table, key: str) -> str | None:
        value: str | None = KSR.htable.sht_get(f"pcn_{table}", key)
        return value

    def put(self, table: Table, key: str, value: str, seconds: float) -> None:
        KSR.htable.sht_setxs(f"pcn_{table}", key, value, math.ceil(seconds))

    def remove(self, table: Table, key: str) -> None:
        KSR.htable.sht_rm(f"pcn_{table}", key)

    def keys(self, table: Table) -> list[str]:
        keys = []
        KSR.htable.sht_iterator_start("pcn", f"pcn_{table}")
        while KSR.htable.sht_iterator_next("pcn") > 0:
            keys.append(_get("$shtitkey(pcn)"))
        KSR.htable.sht_iterator_end("pcn")
        return keys

    def count(self, at_least: int) -> int:
        count: int = KSR.htable.sht_inc("pcn_counts", "calls")
        if count < at_least:
            KSR.htable.sht_seti("pcn_counts", "calls", at_least)
        return max(count, at_least)

    def log(self, level: Level, text: str) -> None:
        getattr(KSR, level)(f"PCN: {text}\n")

    def is_myself(self, uri: str) -> bool:
        return bool(KSR.is_myself(uri))

    def send(self, request: Request) -> None:
        """Written out, because tm in Kamailio 5.6 would add a second tag to its From."""
        transport, local, remote = request.hop
        KSR.corex.sendx(f"sip:{remote};transport={transport}", f"{transport}:{local}", request.text)

    def reject(self, call_id: str, cseq: int) -> None:
        KSR.tmx.t_reply_callid(call_id, str(cseq), 503, "Service Unavailable")

    def end_dialog(self, call_id: str, handle: list[int]) -> None:
        command = {"jsonrpc": "2.0", "id": 1, "method": "dlg.end_dlg", "params": [*handle, f"{REASON}\r\n"]}
        # The dialog module drops its second BYE if the first is answered too soon. The lock delays that.
        with self.locked(call_key(call_id)):
            KSR.jsonrpcs.exec(json.dumps(command))


def _handler(decide: Callable[["Handlers"], bool | None]) -> Callable[["Handlers", object], int]:
    """Only False stops a message. A fault here must not take the telephones down."""

    def handle(self: "Handlers", _message: object) -> int:
        try:
            return -1 if decide(self) is False else 1
        except Exception:
            KSR.err(f"PCN: a call may not be protected: {traceback.format_exc()}")
            return 1

    return handle


class Handlers:
    def __init__(self, sites_file: Path) -> None:
        self._proxy, settings = Kamailio(), Settings(sites_file)
        self._calls = Calls(self._proxy, settings)
        self._signalling = Signalling(self._calls)
        self._upkeep: Upkeep | None = None
        for key in settings.unknown_keys:
            self._proxy.log("warn", f"{sites_file}: {key} is not a key, and is ignored")

    def child_init(self, _rank: int) -> int:
        return 0

    def is_between_sites(self, _message: object) -> int:
        site_of = self._calls.settings.domain.site_of
        return 1 if site_of(_get("$si")) and site_of(_next_hops()[0]) else -1

    @_handler
    def may_start(self) -> bool:
        return self._signalling.may_start(_received(), [_get("$ou"), _get("$ru")], _next_hops())

    @_handler
    def on_start(self) -> None:
        self._signalling.start(_received(), _hop_received(), _dialog())

    @_handler
    def on_request(self) -> bool:
        return self._signalling.request(_received(), _hop_received(), _dialog())

    @_handler
    def on_reply(self) -> bool:
        if (reply := _received()).method == "BYE":
            with self._proxy.locked(call_key(reply.call_id)):  # Until a hang-up has sent both its BYEs.
                return not self._signalling.is_reply_to_own_bye(reply)
        if substitute := self._signalling.reply(reply, _hop_received()):
            KSR.textopsx.msg_set_buffer(substitute)
        return substitute is None or bool(substitute)

    @_handler
    def on_send(self) -> bool:
        ends = (_socket(_get(f"${end}(ip)"), _get(f"${end}(port)")) for end in ("sndfrom", "sndto"))
        hop = Hop(_get("$sndto(sproto)"), *ends)
        return self._signalling.sending(Message(_bytes("sndto(buf)")), hop, _get("$sndto(ip)").strip("[]"))

    @_handler
    def on_answer(self) -> None:
        self._signalling.confirmed(_received().call_id)

    @_handler
    def on_end(self) -> None:
        self._signalling.ended(_bytes("dlg(callid)").decode(errors="replace"), _dialog())

    @_handler
    def on_timer(self) -> None:
        self._upkeep = self._upkeep or Upkeep(self._calls)
        self._upkeep.turn()


def _get(variable: str) -> str:
    value = KSR.pv.get(variable)
    return "" if value is None else str(value)


def _bytes(variable: str) -> bytes:
    """Kamailio gives Python only UTF-8 text."""
    return base64.b64decode(_get(f"$({variable}{{s.encode.base64}})"))


def _received() -> Message:
    return Message(_bytes("mb"), _get("$si"))


def _socket(address: str, port: str) -> str:
    return f"[{address.strip('[]')}]:{port}" if ":" in address else f"{address}:{port}"


def _hop_received() -> Hop:
    return Hop(_get("$pr"), _socket(_get("$Ri"), _get("$Rp")), _socket(_get("$si"), _get("$sp")))


def _next_hops() -> list[str]:
    uris = [_get("$du") or _get("$ru")]
    for index in range(int(_get("$branch(count)") or 0)):
        uris.append(_get(f"$(branch(dst_uri)[{index}])") or _get(f"$(branch(uri)[{index}])"))
    return [match[1].strip("[]") if (match := _HOST_OF_URI.match(uri)) else "" for uri in uris]


def _dialog() -> list[int] | None:
    return [int(_get("$dlg(h_entry)")), int(h_id)] if (h_id := _get("$dlg(h_id)")) else None
