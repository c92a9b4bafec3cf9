import logging
from types import SimpleNamespace

from narm_cli.runtime import progress


def test_a_line_every_few_seconds(monkeypatch, caplog):
    clock = SimpleNamespace(second=0, monotonic=lambda: clock.second)
    monkeypatch.setattr(progress, "time", clock)
    caplog.set_level(logging.INFO, "narm")
    job = progress.Progress("fitting", 20)
    for _ in range(12):
        clock.second += 1
        job.advance()
    assert caplog.messages == ["fitting: 25%", "fitting: 50%"]
