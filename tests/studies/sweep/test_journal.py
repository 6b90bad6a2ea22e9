from kpcosim.studies.sweep.jobs import Row
from kpcosim.studies.sweep.journal import Journal

ROW = Row("diverged", "V[1] fell,\nδ", {"a": 0.1 + 0.2, "b": None}, {"V": 1e-9}, ["note"])


def test_a_line_torn_at_any_byte_costs_that_line_alone(tmp_path):
    journal = Journal(tmp_path / "new")
    journal.append("one", {}, ROW)
    first = len(journal.path.read_bytes())
    journal.append("two", {}, ROW)
    whole = journal.path.read_bytes()
    for end in range(first, len(whole) - 1):
        journal.path.write_bytes(whole[:end])
        journal.append("three", {}, ROW)
        assert journal.read({"one", "two", "three"}, list) == ({"one": ROW, "three": ROW}, 0)


def test_foreign_lines_are_kept_and_not_taken(tmp_path):
    journal = Journal(tmp_path)
    junk = b'\xff\x00\n[1]\n3\n{"id": "one"}\n'
    journal.path.write_bytes(junk)
    journal.append("other", {}, ROW)
    assert journal.read({"one"}, list) == ({}, 1)
    assert journal.path.read_bytes().startswith(junk)
