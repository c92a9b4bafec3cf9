import threading

from narm_cli.runtime.messages import (
    counted,
    messages_on_stderr,
    note,
    recorded_notes,
    recorded_warnings,
)


def test_a_note_is_logged_and_recorded_once_but_is_no_warning(capsys):
    with messages_on_stderr(), recorded_warnings() as warnings, recorded_notes() as notes:
        note("%s: 5%% is odd", "scan")
        note("scan: 5% is odd")
    assert (notes, warnings) == (["scan: 5% is odd"], [])
    assert capsys.readouterr().err.startswith("narm: scan: 5% is odd\n")


def test_a_quiet_run_records_its_notes_in_every_open_record(capsys):
    with messages_on_stderr(quiet=True), recorded_notes() as outer:
        with recorded_notes() as inner:
            note("first")
        note("second")
    assert (outer, inner) == (["first", "second"], ["first"])
    assert capsys.readouterr().err == ""


def test_another_threads_notes_are_not_recorded():
    other = threading.Thread(target=note, args=["elsewhere"])
    with recorded_notes() as notes:
        other.start()
        other.join()
    assert notes == []


def test_counts_agree_with_their_nouns():
    assert [counted(n, "slice") for n in (0, 1, 2500)] == ["0 slices", "1 slice", "2,500 slices"]
