"""The first problems of `make audit`, and that the audit can tell a wrong verdict."""

import dataclasses

import pytest

import torchrtr as rt

from audit.verdicts import FALSE, GAVE_UP, LOOSE, RIGHT, audit, build, judge


@pytest.mark.slow
def test_no_verdict_is_false_or_loose_and_hardly_any_run_gives_up():
    others = [outcome for outcome in map(audit, range(150)) if outcome.judgement != RIGHT]
    assert [outcome.judgement for outcome in others] in ([], [GAVE_UP]), others


@pytest.mark.parametrize(("family", "expected"), [("least_squares", LOOSE), ("wells", FALSE)])
def test_a_claim_at_the_start_is_found_out(family, expected):
    disguises = (
        disguise for made, _, disguise in map(build, range(100)) if made.__name__ == family
    )
    disguise = next(disguises)
    start = rt.RTR(disguise.parameters).minimize(disguise.closure, max_iter=0)
    claim = dataclasses.replace(start, status="second_order", eps_h=0.0)
    assert judge(disguise, claim)[0] == expected


def test_an_entry_that_rounding_holds_in_place_does_not_spoil_the_newton_step():
    outcome = audit(21055)  # Least squares, with origins so far off that some entries cannot move.
    assert outcome.judgement == RIGHT, outcome


@pytest.mark.parametrize("seed", [4680, 30908], ids=["springs", "in a corner"])
def test_a_saddle_far_from_the_origin_is_left(seed):
    outcome = audit(seed)  # Rounding turns its shortest steps into a rise.
    assert outcome.judgement == RIGHT, outcome


def test_eps_h_allows_for_curvature_that_is_itself_a_rounding_error():
    outcome = audit(30173)  # A ring of minima in float32, on which |z|² − 1 cancels.
    assert outcome.judgement == RIGHT, outcome


def test_a_large_unrelated_parameter_excuses_no_slope_in_a_batch_with_walls():
    outcome = audit(31628)
    assert outcome.judgement == RIGHT, outcome
