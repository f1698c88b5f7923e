import pytest

from tests.faults import harness, miniature, planted
from tests.faults.faults import FAULTS


def test_no_decision_is_lost_under_every_fault():
    report = harness.run(rounds=1, steps=5000)
    assert report.violations == []
    assert sorted(report.faults) == sorted(FAULTS)
    assert report.steps >= 5000 and report.value_calls > 0


@pytest.mark.parametrize(
    ("bug", "fault", "symptom"),
    [
        ("answer_before_the_write", "fill Redis", "repeated"),
        ("ignore_receipts", "lose a client's reply", "skipped"),
        ("drop_the_fence", "pause owner", "repeated"),
    ],
)
def test_a_planted_bug_is_caught(bug, fault, symptom):
    program = *miniature.program(planted.__name__), bug
    # A fault can strike at a moment when the bug does no harm, so it gets several chances.
    reports = (
        harness.run(1, 2000, faults=[fault], program=program, seed=seed, final_crash=False)
        for seed in range(5)
    )
    assert any(kind == symptom for report in reports for kind, _ in report.violations)
