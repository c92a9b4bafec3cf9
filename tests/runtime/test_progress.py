import logging
from types import SimpleNamespace

from narm_cli.runtime import progress


def test_a_line_every_few_seconds(monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr(progress, "time", clock)
    caplog.set_level(logging.INFO, "narm")
    second = 0
    job = progress.Progress("fitting", 20)
    for _ in range(12):
        second += 1
        job.advance()
    assert caplog.messages == ["fitting: 25%", "fitting: 50%"]
