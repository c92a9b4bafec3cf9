"""Input that would give a wrong result is refused, unless it is to be taken as it is."""

from dataclasses import replace

import pytest

import narm_cli
from benchmarks.data import heads
from narm_cli.model.response import Responses

HEAD = heads.head(heads.shells((2000, 32), b0=1), shape=(24, 24, 16)).noisy(30)


def without_shells(head):
    return Responses(replace(narm_cli.estimate_response(head.scan()).wm, b_values=None))


def of_another_shell():
    return without_shells(heads.head(heads.shells((700, 32)), shape=(24, 24, 16)).noisy(30))


@pytest.mark.parametrize(
    ("data", "responses", "sigma", "words"),
    [
        (HEAD.data / HEAD.data.max(axis=(0, 1, 2)), None, None, "scale factors"),
        (HEAD.data / HEAD.data[..., :1], None, None, "divided by its b=0"),
        (HEAD.data, of_another_shell, None, "another b-value"),
        (HEAD.data, None, 150, "own noise suggests"),
        (HEAD.data, None, 3, "own noise suggests"),
    ],
)
def test_it_is_refused_or_on_request_warned_of(data, responses, sigma, words):
    scan, responses = replace(HEAD, data=data).scan(), responses and responses()
    with pytest.raises(narm_cli.InputError, match=words):
        narm_cli.fit(scan, responses, narm_cli.FitOptions(sigma=sigma))
    result = narm_cli.fit(scan, responses, narm_cli.FitOptions(sigma=sigma, repair=False))
    assert any(words in warning for warning in result.warnings)


def test_another_subjects_response_of_the_right_shell_passes(real_scan):
    scans = [
        narm_cli.load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
        for folder in map(real_scan, ("philips-brain32", "tractor-bedpostx"))
    ]
    given = replace(narm_cli.estimate_response(scans[0], model="tensor").wm, b_values=None)
    assert not narm_cli.fit(scans[1], Responses(given)).warnings
