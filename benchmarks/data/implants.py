"""Real scans in which some blocks of voxels are replaced by straight bundles, and so have a truth.

The bundles have the response that `dwi2response dhollander` finds in the host, and Rician noise of
the level that `dwidenoise` finds there. The peers are given that response, and narm is not.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.data.cases import Case
from benchmarks.data.hosts import masked_scan
from benchmarks.judges.estimate import TRUTH_LMAX
from benchmarks.peers import mrtrix as peers
from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import Response, Responses
from narm_cli.sphere import harmonics

TUNING_HOSTS = ("prisma-repeats/ortho", "mdt-b1k-b2k", "philips-brain32, corrected")
HELD_OUT_HOST = "sag20-ap, corrected"
ANGLES = (40, 45, 50, 55, 60, 70)

_EDGE = 5


@dataclass(frozen=True, eq=False)
class Implant:
    """Fibres along `axes` (n, 3) with these `shares`, each damped by exp(−`dispersion`·l(l+1)).

    They make the one peak along x if the implant `is_fan`, and otherwise a peak each. What their
    shares leave is a lesion. It decays as grey matter does, and has grey matter's b=0 signal if it
    `is_bright`, and else white matter's.
    """

    kind: str
    axes: np.ndarray
    shares: np.ndarray
    dispersion: float = 0.0
    is_fan: bool = False
    is_bright: bool = False

    def signal(self, turn: Rotation, response: Response, table: GradientTable) -> np.ndarray:
        rows = response.coefficients[table.shell_of]
        n = 2 * np.arange(rows.shape[1])
        zonal = harmonics.zonal_basis(turn.apply(self.axes) @ table.directions.T, n[-1])
        return self.shares @ np.sum(zonal * rows * np.exp(-self.dispersion * n * (n + 1)), axis=2)

    def lesion(self, responses: Responses, table: GradientTable) -> np.ndarray:
        grey = responses.gm.coefficients[table.shell_of, 0] / np.sqrt(4 * np.pi)
        gain = 1 if self.is_bright else responses.wm.s0 / responses.gm.s0
        return (1 - self.shares.sum()) * gain * grey

    def fod(self, turn: Rotation, lmax: int) -> np.ndarray:
        lobes = harmonics.basis(turn.apply(self.axes), lmax)
        return self.shares @ lobes * harmonics.blur(self.dispersion, lmax)

    def peaks(self, turn: Rotation) -> np.ndarray:
        """The true peaks (3, 3), NaN where absent."""
        axes = turn.apply(np.eye(3)[:1] if self.is_fan else self.axes)
        return np.pad(axes, [(0, 3 - len(axes)), (0, 0)], constant_values=np.nan)


def _in_plane(*degrees: float) -> np.ndarray:
    angles = np.radians(degrees)
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def _planar_fan(spread: float) -> Implant:
    """Angles are Gaussian with this `spread` in one plane, and with 8° more all round."""
    steps = np.linspace(-3, 3, 25)
    shares = np.exp(-(steps**2) / 2)
    axes = _in_plane(*(spread * steps))
    return Implant("flat fan", axes, shares / shares.sum(), np.radians(8) ** 2 / 2, True)


IMPLANTS = (
    *(Implant(f"{angle}°", _in_plane(0, angle), np.full(2, 0.5)) for angle in ANGLES),
    *(Implant("unequal", _in_plane(0, angle), np.array([0.7, 0.3])) for angle in (55, 80)),
    Implant("three-way", np.eye(3), np.array([0.4, 0.33, 0.27])),
    Implant("three-way", (np.eye(3) + 0.25) / np.sqrt(1.25**2 + 2 * 0.25**2), np.full(3, 1 / 3)),
    *(Implant("round fan", _in_plane(0), np.ones(1), t, True) for t in (0.025, 0.05)),
    _planar_fan(15),
)

UNEQUAL_PAIRS = tuple(
    Implant(f"{angle}°", _in_plane(0, angle), np.array([0.6, 0.4])) for angle in ANGLES
)

_USUAL_WIDTH = 0.02
_AT_70 = (np.eye(3) + 0.2) / np.sqrt(1.2**2 + 2 * 0.2**2)
MINOR_FIBRES = (
    Implant("80/20 at 90°", _in_plane(0, 90), np.array([0.8, 0.2]), _USUAL_WIDTH),
    Implant("80/20 at 65°", _in_plane(0, 65), np.array([0.8, 0.2]), _USUAL_WIDTH),
    Implant("88/12 at 90°", _in_plane(0, 90), np.array([0.88, 0.12]), _USUAL_WIDTH),
    Implant("50/30/20 at 90°", np.eye(3), np.array([0.5, 0.3, 0.2]), _USUAL_WIDTH),
    Implant("45/35/20 at 70°", _AT_70, np.array([0.45, 0.35, 0.2]), _USUAL_WIDTH),
    Implant("thirds at 90°", np.eye(3), np.full(3, 1 / 3), _USUAL_WIDTH),
)
"""The weakest bundle of each is its last."""
CONTROLS = (
    Implant("one fibre", _in_plane(0), np.ones(1), _USUAL_WIDTH),
    Implant("60/40", _in_plane(0, 90), np.array([0.6, 0.4]), _USUAL_WIDTH),
)
LOSS = 0.3
LESIONS = tuple(
    Implant(kind, _in_plane(0), np.array([1 - LOSS]), _USUAL_WIDTH, is_bright=is_bright)
    for kind, is_bright in (("brighter at b=0", True), ("no brighter", False))
)


@dataclass(frozen=True, eq=False)
class Implanted:
    """A `case` that is judged inside its blocks, with each judged voxel's `kinds`, `peaks` and
    true `fods`."""

    case: Case
    kinds: np.ndarray
    peaks: np.ndarray
    fods: np.ndarray


def implanted(name: str, draw: int, implants: Sequence[Implant] = IMPLANTS) -> Implanted:
    """The host with a block for each implant. Many would sway what is fitted to the whole scan."""
    host = masked_scan(name)
    rng, image = np.random.default_rng([zlib.crc32(name.encode()), draw]), host.image
    responses = peers.responses_of(host, "dhollander")
    sigma = float(np.median(peers.read(host, host.folder / "noise.nii")))
    signal, peaks = image.signal.copy(), np.full((len(image.signal), 3, 3), np.nan)
    kinds, fods = np.full(len(signal), "", object), {}
    for implant, (rows, inner) in zip(implants, _blocks(host, len(implants), rng), strict=True):
        turn = Rotation.random(random_state=rng)
        real, imaginary = rng.normal(0, sigma, (2, len(rows), len(image.gradients)))
        clean = implant.signal(turn, responses.wm, image.gradients)
        signal[rows] = np.hypot(
            clean + implant.lesion(responses, image.gradients) + real, imaginary
        )
        kinds[inner], peaks[inner] = implant.kind, implant.peaks(turn)
        fods |= dict.fromkeys(inner, implant.fod(turn, TRUTH_LMAX))
    judged = kinds != ""
    case = replace(
        host,
        name=f"implants-{host.name}",
        image=replace(image, signal=signal),
        csd_orders=(8, 12),
        judged=judged[host.mask],
        responses=responses,
        tells_narm=False,
    )
    return Implanted(case, kinds[judged], peaks[judged], np.array([fods[r] for r in sorted(fods)]))


def _blocks(
    host: Case, count: int, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The image's rows in each of `count` blocks inside the mask, and those off the block's faces.

    Where the slices lie apart, a block is one slice thick.
    """
    places = host.image.voxels.coordinates
    is_flat = np.array([len(np.unique(along)) < _EDGE for along in places.T])
    cells, within = np.divmod(places, np.where(is_flat, 1, _EDGE + 1))
    in_block = host.mask & (within < _EDGE).all(axis=1)
    inner = (is_flat | ((within > 0) & (within < _EDGE - 1))).all(axis=1)
    numbers = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
    whole = np.flatnonzero(np.bincount(numbers[in_block]) == _EDGE ** np.sum(~is_flat))
    chosen = (in_block & (numbers == n) for n in rng.choice(whole, count, replace=False))
    return [(np.flatnonzero(rows), np.flatnonzero(rows & inner)) for rows in chosen]
