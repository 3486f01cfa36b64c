import logging

from bids_msseg.cli.progress import ProgressHandler


def test_stages_and_messages_reach_a_terminal(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    handler = ProgressHandler()
    for record in (
        {"msg": "Scans: 2", "total": 2},
        {"msg": "sub-01: fitting", "scan": "sub-01", "stage": "fitting"},
        {"msg": "in [/data] it passed", "scan": "sub-01", "finished": True},
    ):
        handler.handle(logging.makeLogRecord(record))
    handler.close()
    screen = capsys.readouterr().err
    assert all(text in screen for text in ("sub-01: fitting", "in [/data] it passed", "1 of 2 scans done"))
