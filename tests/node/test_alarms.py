from pcn._node.alarms import ANNOUNCEMENTS_PER_MINUTE, HOLD_SECONDS, MAX_ALARMS, Alarms
from pcn._rules.counters import Count, Counters, Oddities
from pcn._rules.link_monitor import LinkMonitor, Reading
from pcn._rules.settings import parse_settings


class Clocked(Alarms):
    def __init__(self):
        self.now, self.announced = 0.0, []
        super().__init__(lambda kind, alarm: self.announced.append(alarm["subject"]), lambda: self.now)


def test_an_alarm_is_announced_once_and_held_after_its_last_report(caplog):
    alarms = Clocked()
    for alarms.now in range(100):
        alarms.report("kind", "wan", f"seen at {alarms.now}")
    alarms.now += HOLD_SECONDS
    assert [(alarm.count, alarm.message) for alarm in alarms.current()] == [(100, "seen at 99")]
    assert (alarms.announced, len(caplog.records)) == (["wan"], 1)

    alarms.now += 1
    assert alarms.current() == []
    alarms.report("kind", "wan", "again")
    assert alarms.announced == ["wan", "wan"]


def test_a_storm_is_bounded_in_the_log_and_in_memory(caplog):
    alarms = Clocked()
    for number in range(MAX_ALARMS + 10):
        alarms.report("kind", str(number), "")
    assert len(alarms.current()) == MAX_ALARMS
    assert len(alarms.announced) == len(caplog.records) == ANNOUNCEMENTS_PER_MINUTE
    alarms.now = 60
    alarms.report("kind", "later", "")
    assert alarms.announced[-1] == "later"


def test_outside_text_cannot_forge_a_log_line(caplog):
    Clocked().report("kind", "a\npcnd: INFO: fine", "\x1b[2J %s")
    assert caplog.messages == [r"alarm kind: a\npcnd: INFO: fine: \x1b[2J %s"]


def seconds_with_alarm(counter, marked_in, behaviour="cl"):
    """The seconds, of the first 70, in which marking counts as persistent."""

    def reading(second):
        total = sum(map(marked_in, range(1, second + 1)))
        return Reading(second * 10**9, Counters(**{counter: Count(packets=total, bytes=total)}), Oddities())

    domain = {"marking": "excess"} if behaviour == "sm" else {}
    watch = LinkMonitor(parse_settings({"domain": domain, "links": {"wan": {}}}), "wan", reading(0))
    alarms = {second: watch.take(reading(second)) for second in range(1, 71)}
    return [second for second, kinds in alarms.items() if "persistent_marking" in kinds]


def test_marking_is_persistent_only_when_it_goes_on_without_a_break():
    assert seconds_with_alarm("excess_marked", lambda second: second <= 7) == [5, 6, 7]
    assert seconds_with_alarm("excess_marked", lambda second: second % 5 > 0) == []
    assert seconds_with_alarm("threshold_marked", lambda second: second <= 61) == [60, 61]
    assert seconds_with_alarm("excess_marked", lambda second: second <= 61, "sm") == [60, 61]
    assert seconds_with_alarm("unchanged", lambda second: True) == []
