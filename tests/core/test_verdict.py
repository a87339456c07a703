import pickle

import numpy as np
import pytest

from scales_dask.core.errors import Notice
from scales_dask.core.findings import SENTENCES, Finding, graded
from scales_dask.core.verdict import findings_of, judge_flags, verdict_of


@pytest.mark.parametrize(("on_the_star", "verdict"), [(0, "good"), (8, "good"), (60, "doubtful")])
def test_jumps_that_crowd_on_a_star_count_though_the_sky_is_bright_too(on_the_star, verdict):
    counts = np.array([60_000, 900, 0, 60 + on_the_star, 5000, 5 + on_the_star])
    assert verdict_of(judge_flags(counts))["verdict"] == verdict


MIXED = [Finding("no_dark", "good"), *graded("saturated", 0.12), Finding("stated", "bad", {"text": "{a} | b"}, "sky 1")]


def test_findings_come_back_as_data_and_a_remark_stays_a_remark():
    stored = verdict_of(MIXED)
    assert stored["verdict"] == "bad" and stored["verdict_reasons"].startswith("its sky sky 1: {a} | b | 12% of the")
    assert findings_of(*stored.values()) == tuple(MIXED[::-1])


@pytest.mark.parametrize("data", ["", np.nan, verdict_of([])["findings"], '[{"code": "of a later release"}]'])
def test_a_verdict_without_its_data_keeps_its_level_and_reasons(data):
    reasons = f"{SENTENCES['no_flat']} | the dome was shut"
    found = findings_of("doubtful", reasons, data)
    assert [each.code for each in found] == ["no_flat", "stated"]
    assert list(verdict_of(found).values())[:2] == ["doubtful", reasons]


def test_a_notice_is_its_line_and_keeps_its_parts_between_processes():
    notice = pickle.loads(pickle.dumps(Notice("a; b.fits", "is odd\n", "mend it", "remark")))
    assert notice == "a; b.fits: is odd\\n; mend it"
    assert (notice.source, notice.cause, notice.kind) == ("a; b.fits", "is odd\n", "remark")
