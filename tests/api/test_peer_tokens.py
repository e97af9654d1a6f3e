"""Token files of two lines, and peers that have tokens of their own."""

import logging

import httpx
import pytest

from pcn import PcnError
from pcn._credentials import read_tokens
from pcn_api._access import Keyring
from pcn_api._app import build_app
from pcn_api._tokens import load_tokens
from tests.operations.rig import PORT, head, read_to_end, status_of

SHARED, EASTS, NORTHS = (f"the-token-of-{whom}-in-these-tests" for whom in ("all", "east", "north"))
PEER_PATHS = [path for path in build_app(None).openapi()["paths"] if path.startswith("/v1/peer/")]


def write(path, *lines):
    path.parent.mkdir(exist_ok=True)
    path.touch(0o600)
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


@pytest.mark.parametrize(
    ("text", "tokens"),
    [("a pass phrase\n", ("a pass phrase",)), ("\ufeffnew\r\n\r\n old \r\n", ("new", "old"))],
)
def test_a_file_holds_one_token_or_two(tmp_path, text, tokens):
    assert read_tokens(write(tmp_path / "token", text)) == tokens


@pytest.mark.parametrize("text", ["", "a\nb\nc", "#east\nsecret", "secret\nthe old one", "s\u00e9cret"])
def test_no_other_line_becomes_a_token(tmp_path, text):
    with pytest.raises(PcnError, match="must hold a token"):
        read_tokens(write(tmp_path / "token", text))


def test_each_peer_is_sent_the_first_line_of_its_file_or_else_of_the_shared_one(tmp_path, caplog):
    files, directory = {"peer": write(tmp_path / "peer.token", SHARED)}, tmp_path / "peers"
    write(directory / "east.token", EASTS, SHARED)
    write(directory / "eu%2Fnorth.token", SHARED, NORTHS)
    write(directory / "south", "a token in a file with no suffix")
    with caplog.at_level(logging.WARNING):
        tokens = load_tokens(files, directory)
    assert tokens.of_peers.keys() == {"east", "eu/north"}
    assert [*map(Keyring(tokens).token_for, ("east", "eu/north", "south"))] == [EASTS, SHARED, SHARED]
    assert "south is ignored" in caplog.text


def test_a_token_that_would_speak_for_two_is_refused(tmp_path):
    files, directory = {"admin": write(tmp_path / "admin.token", NORTHS)}, tmp_path / "peers"
    with pytest.raises(PcnError, match="cannot read the peers' tokens"):
        load_tokens(files, directory)
    write(directory / "east.token", EASTS)
    for token, twin in ((EASTS, "peer 'east'"), (NORTHS, "admin")):
        write(directory / "north.token", token)
        with pytest.raises(PcnError, match=f"north.token is also the {twin} token"):
            load_tokens(files, directory)


@pytest.mark.kernel
@pytest.mark.parametrize("path", PEER_PATHS)
def test_a_peer_speaks_only_in_its_own_name(router, path):
    shared = router.token("peer")
    write(router.daemon.state_dir / "peer-tokens/east.token", EASTS)
    write(router.daemon.state_dir / "peer-tokens/north.token", NORTHS, shared)
    assert "a token file for 'north', but no peer has that name" in router.reload()
    report = {"epoch": "", "sequence": 1, "ended_ns": 1, "duration_ns": 1, "nm_rate": 0, "thm_rate": 0}
    of_any_route = report | {"etm_rate": 0, "probe_id": 1, "generation": "", "receiver": "west", "terms": {}}

    def names_open_to(token):
        answers = {
            name: http.post(path, json=of_any_route | {"sender": name}, headers={"Authorization": token})
            for name in ("east", "north", "south")
        }
        assert {answer.status_code for answer in answers.values()} == {403, 409}  # It is no edge.
        return [name for name, answer in answers.items() if answer.status_code != 403]

    with (
        router.host.enter(),
        httpx.Client(base_url=f"http://127.0.0.1:{PORT}", verify=False, trust_env=False) as http,
    ):
        assert names_open_to(f"Bearer {EASTS}") == ["east"]
        assert names_open_to(f"Bearer {NORTHS}") == ["north"]
        assert names_open_to(f"Bearer {shared}") == ["north", "south"]
        assert http.get("/v1/config", headers={"Authorization": f"Bearer {EASTS}"}).status_code == 403


@pytest.mark.kernel
def test_only_the_connections_of_a_withdrawn_token_are_closed(router):
    path, old = router.daemon.state_dir / "read-only.token", router.token("read-only")
    new = f"{old}-anew"
    write(path, old, new)
    router.reload()
    ended, kept = (router.connect(head("GET", "/v1/events", token)) for token in (old, new))
    with ended, kept:
        assert (status_of(ended), status_of(kept)) == (200, 200)
        write(path, new)
        router.reload()
        read_to_end(ended)
        router.client.delete_link("wan")
        assert any(b"settings_changed" in piece for piece in iter(lambda: kept.recv(4096), b""))
