import logging

from edgeforce.cli import messages


def test_a_repeating_message_is_held_back_and_counted(monkeypatch):
    now, limit = [0.0], messages.RateLimit()
    monkeypatch.setattr(messages.time, "monotonic", lambda: now[0])

    def record(source):
        return logging.LogRecord("edgeforce", logging.WARNING, "", 0, "%r lost %d", (source, 3), None)

    assert sum(limit.filter(record("daq")) for _ in range(100)) == 5
    assert limit.filter(record("fbg"))
    now[0], later = 61.0, record("daq")
    assert limit.filter(later) and "95 more" in later.getMessage()


def test_a_name_cannot_steer_the_terminal():
    assert messages.printable("tip\x1b[2J\nerror: µ") == "tip [2J error: µ"
