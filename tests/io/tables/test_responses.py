import itertools
from pathlib import Path

import numpy as np
import pytest

from narm_cli.errors import InputError
from narm_cli.io.tables.responses import load_response, load_responses, save_response
from narm_cli.model.response import Response

WM = np.array([[3544.9, 0, 0, 0], [1800.5, -650.25, 120, -15], [1200, -700, 260, -70]])

pytestmark = pytest.mark.usefixtures("here")


def written(text, name="response.txt"):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize("rows", [WM, WM[1:], WM[2:], WM[:2, :2], WM[:, :3], WM[:, :1]])
@pytest.mark.parametrize("transposed", [False, True])
def test_rows_or_columns(rows, transposed):
    np.savetxt("response.txt", rows.T if transposed else rows)
    response = load_response("response.txt")
    np.testing.assert_array_equal(response.coefficients, rows)
    assert response.b_values is None and not response.any_shell


@pytest.mark.parametrize(
    ("header", "b_values"),
    [
        ("# Shells: 0,999,2000", [0, 999, 2000]),
        ("#shells: 5, 999.5, 2e3;;", [0, 999.5, 2000]),
        ('"# Shells: 0,1000,2000",,,', [0, 1000, 2000]),
        ("# Shells: 0,500,1000,2000", [500, 1000, 2000]),
    ],
)
def test_the_header_names_the_shells(header, b_values):
    path = written(f"{header}\n9 -1\n8 -2\n7 -3")
    assert load_response(path).b_values.tolist() == b_values


def test_what_is_saved_is_read_back_and_a_command_cannot_add_rows():
    response = Response(WM, np.array([0, 1000, 2000]), (1.7e-3, 2e-4), 300)
    save_response("response.txt", response, command="narm response 'a\n1 2 3 4\r5 6 7 8'")
    np.testing.assert_array_equal(np.loadtxt("response.txt"), WM)
    loaded = load_response("response.txt")
    assert loaded.b_values.tolist() == [0, 1000, 2000]
    assert (loaded.eigenvalues, loaded.voxel_count) == ((1.7e-3, 2e-4), 300)


@pytest.mark.parametrize("separator", [" ", "\n"])
def test_scilpy_tensor(separator):
    response = load_response(written(separator.join(["1.7e-3", "3e-4", "3e-4", "850"])))
    save_response("again.txt", response)
    for loaded in (response, load_response("again.txt")):
        assert loaded.any_shell and loaded.eigenvalues == (1.7e-3, 3e-4)
        assert loaded.coefficients[0, 0] == pytest.approx(850 * np.sqrt(4 * np.pi))


def test_a_tissue_that_rises_on_the_noise_floor_is_no_scilpy_tensor():
    assert load_response(written("893.8\n53.8\n40.66\n42.56")).coefficients.shape == (4, 1)


def test_tissues_are_recognised_in_any_order():
    np.savetxt("wm", WM)
    names = ["wm", written("4000\n1700\n800", "gm"), written("9000\n500\n60", "csf")]
    for order in itertools.permutations(names):
        found = load_responses(*order)
        assert [found.wm.name, found.gm.name, found.csf.name] == names
    assert load_responses("wm", "csf").csf.name == "csf"
    assert load_responses("gm", "wm").gm.name == "gm"
    for wrong in (["gm"], ["wm", "wm"], ["wm", "gm", "gm", "csf"]):
        with pytest.raises(InputError, match="single-fibre"):
            load_responses(*wrong)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# Shells: 1000,2000\n9 -1", "1 rows, but its header names the shells 1000, 2000"),
        ("# Shells: 1000,1000\n9 -1\n8 -2", "one shell for each row"),
        ("# Shells: b1000\n9 -1", "Shells"),
        ("9 nan", "not finite"),
        ("0 0 0", "not a response"),
        ("0 1000 1000", "not a response"),
        ("9 2 1\n8 3 1", "not a response"),
        ("1.7 0.3 0.3 1000", "mm²/s"),
        ("0.0017 0.0003 0.0003 900\n0.0015 0.0003 0.0003 900", "2 shells, as `scil_frf_msmt`"),
        ("0.003 0.003 0.003 2000\n" * 4, "4 shells, as `scil_frf_msmt`"),
        ("0.0003 0.0017 0.0017 900", "one fibre's tensor"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        load_response(written(text))
