import socket
from datetime import UTC, datetime

import pytest

from pcn._rules.edge.decision import Contact
from pcn._rules.edge.syslog import contact_message, send_log, termination_message

NOON = datetime(2030, 1, 2, 12, 0, 0, 500, UTC)


@pytest.mark.parametrize(
    ("change", "priority", "name"),
    [(Contact.LOST, 115, "LOST"), (Contact.STILL_LOST, 113, "LOST"), (Contact.REGAINED, 117, "RECVD")],
)
def test_changes_of_contact(change, priority, name):
    assert contact_message("east", change).line("west", NOON) == (
        f'<{priority}>1 2030-01-02T12:00:00.000500Z west PCN - {name} [PCNNode ID="east" RTyp="egr"]'
    )


def test_a_round_gives_its_rate_in_thousands_of_octets_a_second():
    assert termination_message("west", "east", 640_000, 8).line("west", NOON) == (
        "<116>1 2030-01-02T12:00:00.000500Z west PCN - TERM "
        '[PCNTerm IngrID="west" EgrID="east" TermRate="80" FCnt="8"]'
    )


def test_names_stay_text():
    line = contact_message('a"] \\\n', Contact.LOST).line("Köln 1", NOON)
    assert line.endswith(r'K%C3%B6ln%201 PCN - LOST [PCNNode ID="a\"\] \\\\n" RTyp="egr"]')


@pytest.mark.parametrize(
    ("name", "is_named", "head"),
    [
        ("log", False, "<115>PCN:"),
        ("dev-log", True, "<115>PCN:"),
        ("collector", True, "<115>1 2030-01-02T12:00:00.000500Z west PCN -"),
    ],
)
def test_the_system_log_gets_a_tag_and_any_other_rfc_5424(tmp_path, monkeypatch, name, is_named, head):
    link = tmp_path / "link"
    link.symlink_to(name)
    monkeypatch.setattr("pcn._rules.edge.syslog.SYSTEM_LOG", link)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as receiver:
        receiver.bind(str(tmp_path / name))
        send_log(contact_message("east", Contact.LOST), str(link) if is_named else None, "west", NOON)
        assert receiver.recv(999).decode() == f'{head} LOST [PCNNode ID="east" RTyp="egr"]'
