"""The time left, as logs and the node's caption tell it."""

from livissfm_ros.jobs.time_left import TimeLeft


def test_the_pace_counts_from_where_a_stage_was_taken_up():
    left = TimeLeft()
    assert left.words("Mapping", 500, 2000, 1000.0) == left.words("Mapping", 501, 2000, 1009.0) == ""
    assert left.words("Mapping", 800, 2000, 1180.0) == "about 12 min left"
    assert left.words("Mapping", 1950, 2000, 1870.0) == ""


def test_a_stage_that_comes_again_has_a_pace_of_its_own():
    left = TimeLeft()
    for start_s, step_s, words in ((0.0, 600.0, "about 30 min left"), (5000.0, 60.0, "about 3 min left")):
        told = [left.words("Fusing", done, 4, start_s + done * step_s) for done in range(5)]
        assert (told[0], told[1], told[4]) == ("", words, "")
