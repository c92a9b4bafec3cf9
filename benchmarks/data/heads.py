"""A simulated head of any tissue under any gradient table, made without narm's forward model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from narm_cli.estimators.peaks import find_peaks
from narm_cli.io.arrays import scan_from_arrays
from narm_cli.model.fod import Fod
from narm_cli.model.scan import Scan

ONE_FIBRE, CROSSING, GREY, FLUID, OEDEMA = range(1, 6)
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])

Table = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Tissues:
    """Diffusivities in mm²/s. The defaults are those of an adult brain.

    Attributes:
        rate: A factor on the diffusivities of white matter.
        axons: The share of white matter that is sticks.
        anisotropy: How much faster grey matter diffuses along z than across, as a share.
        s0: The b=0 signal of white matter, grey matter and fluid.
        radii: Where the ventricle, the white matter, the cortex and the fluid around it end.
        oedema: The share of free water in one side's white matter.
    """

    rate: float = 1.0
    axons: float = 0.6
    grey: float = 0.8e-3
    anisotropy: float = 0.0
    fluid: float = 3e-3
    s0: tuple[float, float, float] = (1000, 1300, 2500)
    radii: tuple[float, float, float, float] = (0.2, 0.68, 0.82, 0.9)
    oedema: float = 0.0


ADULT = Tissues()


@dataclass(frozen=True, eq=False)
class Head:
    """`data` (X, Y, Z, volumes), `labels`, and two fibre `axes` (X, Y, Z, 2, 3), on `AFFINE`."""

    data: np.ndarray
    labels: np.ndarray
    axes: np.ndarray
    b_values: np.ndarray
    vectors: np.ndarray

    def noisy(self, sigma: float = 50, seed: int = 1) -> "Head":
        real, imaginary = sigma * np.random.default_rng(seed).normal(size=(2, *self.data.shape))
        return replace(self, data=np.hypot(self.data + real, imaginary).astype(np.float32))

    def textured(self) -> "Head":
        """Blurred a little, and with a pattern of brightness by which a turn of the ball shows."""
        noise = np.random.default_rng(0).normal(size=self.labels.shape)
        pattern = ndimage.gaussian_filter(noise, 1.2)[..., None]
        data = ndimage.gaussian_filter(self.data, (0.6, 0.6, 0.6, 0))
        return replace(self, data=data * np.exp(0.2 * pattern / pattern.std()))

    def scan(self, **options: np.ndarray) -> Scan:
        arrays = (self.data, AFFINE, self.b_values, self.vectors)
        return scan_from_arrays(*arrays, frame="scanner", **{"mask": self.labels > 0, **options})

    def errors(self, fod: Fod, where: np.ndarray | bool = True) -> tuple[float, float]:
        """The median angle from a true fibre to the nearest peak: alone, and in crossings."""
        peaks = fod.voxels.scatter(find_peaks(fod).vectors, np.nan)
        peaks = np.nan_to_num(peaks / np.linalg.norm(peaks, axis=-1, keepdims=True))
        cosines = np.abs(self.axes @ peaks.swapaxes(-1, -2)).max(axis=-1)
        angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
        one, two = ((self.labels == label) & where for label in (ONE_FIBRE, CROSSING))
        return float(np.median(angles[one, 0])), float(np.median(angles[two]))


def head(
    table: Table,
    tissues: Tissues = ADULT,
    shape: tuple[int, int, int] = (30, 30, 20),
    deviations: np.ndarray | None = None,
) -> Head:
    """A ball without noise. `deviations` (X, Y, Z, 3, 3) turn each gradient g into (I + L)g."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    radius = np.sqrt(x**2 + y**2 + (0.8 * z) ** 2)
    labels = np.select([radius < r for r in tissues.radii], [FLUID, ONE_FIBRE, GREY, FLUID])
    labels[(labels == ONE_FIBRE) & (x > 0.15 * tissues.radii[1])] = CROSSING
    labels[(labels == ONE_FIBRE) & (y > 0) & (tissues.oedema > 0)] = OEDEMA
    first = np.stack([-y - 1.6, x, np.full(shape, 0.3)], -1)
    second = np.stack([np.full(shape, 0.35), 0.3 * z + 0.5, np.ones(shape)], -1)
    axes = np.stack([first, second], -2)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)

    q = table[1].T * np.sqrt(table[0])
    q = q if deviations is None else q + deviations @ q
    b, along = np.sum(q**2, axis=-2), (axes @ q) ** 2
    across = 1.4e-3 - 1.2e-3 * tissues.axons
    hindered = across * b[..., None, :] + (1.5e-3 - across) * along
    fibres = tissues.axons * np.exp(-tissues.rate * 2e-3 * along)
    fibres += (1 - tissues.axons) * np.exp(-tissues.rate * hindered)
    decay = tissues.grey * (b + tissues.anisotropy * (q[..., 2, :] ** 2 - b / 3))
    grey = 0.8 * np.exp(-1.25 * decay) + 0.2 * np.exp(-0.3 * decay)
    white, fluid = tissues.s0[0] * fibres, tissues.s0[2] * np.exp(-tissues.fluid * b)
    signals = {
        ONE_FIBRE: white[..., 0, :],
        CROSSING: white.mean(axis=-2),
        GREY: tissues.s0[1] * grey,
        FLUID: fluid,
        OEDEMA: (1 - tissues.oedema) * white[..., 0, :] + tissues.oedema * fluid,
    }
    data = np.select([labels[..., None] == label for label in signals], list(signals.values()))
    return Head(data, labels, axes, *table)


def varying_deviations(shape: tuple[int, ...]) -> np.ndarray:
    """Matrices (X, Y, Z, 3, 3) that are not symmetric and change along every axis."""
    rng = np.random.default_rng(0)
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    return rng.normal(0, 0.05, (3, 3)) + np.tensordot(places, rng.normal(0, 0.04, (3, 3, 3)), 1)


def shells(*counts: tuple[float, int], b0: int = 4) -> Table:
    """Shells of (b, directions) in a shuffled order, with b=0 volumes spread among them."""
    b_values = np.concatenate([np.full(count, float(b)) for b, count in counts])
    vectors = np.concatenate([_spiral(count, 1.3 * k) for k, (_, count) in enumerate(counts)])
    return _shuffled(b_values, vectors, b0)


def q_grid(count: int, b0: int = 3) -> Table:
    """Random points of half a Cartesian grid up to b=5000, as in compressed-sensing DSI."""
    q = np.array(list(np.ndindex(11, 11, 11))) - 5
    q = q[(np.sum(q**2, axis=1) <= 25) & (q @ [1, 100, 10000] > 0)]
    q = q[np.random.default_rng(0).choice(len(q), count, replace=False)]
    lengths = np.linalg.norm(q, axis=1)
    return _shuffled(np.round(200 * lengths**2), q / lengths[:, None], b0)


def free_form(count: int, b0: int = 3) -> Table:
    """Even directions, each with a b-value of its own between 300 and 3000."""
    b_values = np.random.default_rng(1).permutation(np.linspace(300, 3000, count).round())
    return _shuffled(b_values, _spiral(count, 0), b0)


def _spiral(count: int, turn: float) -> np.ndarray:
    steps = np.arange(count) + 0.5
    z, angle = steps / count, steps * np.pi * (3 - np.sqrt(5)) + turn
    return np.column_stack([np.sqrt(1 - z**2) * f(angle) for f in (np.cos, np.sin)] + [z])


def _shuffled(b_values: np.ndarray, vectors: np.ndarray, b0: int) -> Table:
    order = np.random.default_rng(0).permutation(len(b_values))
    places = np.arange(b0) * len(b_values) // b0
    return np.insert(b_values[order], places, 0), np.insert(vectors[order], places, 0, axis=0)


# Each kind of specimen, with a protocol that suits it and the noise level σ.
SPECIMENS = {
    "Adult, one shell": (ADULT, shells((1000, 32)), 50),
    "Adult, b=3000 alone": (ADULT, shells((3000, 32)), 50),
    "Adult, b=250 and 2000": (ADULT, shells((250, 6), (2000, 32)), 50),
    "Ex vivo": (
        Tissues(rate=0.25, grey=0.2e-3, fluid=2e-3), shells((4000, 30), (8000, 30), b0=6), 50,
    ),
    "Ex vivo in buffer": (
        Tissues(rate=0.2, grey=0.3e-3, fluid=2e-3, s0=(1000, 1400, 5000), radii=(0, 0.5, 0.65, 2)),
        shells((3000, 15), (6000, 30)), 30,
    ),
    "Rodent": (
        Tissues(grey=0.7e-3, anisotropy=0.3, s0=(1000, 1100, 2000), radii=(0.2, 0.45, 0.88, 0.9)),
        shells((1000, 20), (2500, 30)), 50,
    ),
    "Spinal cord": (
        Tissues(anisotropy=0.7, s0=(1000, 1100, 3000), radii=(0, 0.45, 0.55, 0.9)),
        shells((700, 20), (2000, 30)), 70,
    ),
    "Neonate": (
        Tissues(rate=1.25, axons=0.25, grey=1.15e-3, anisotropy=0.2, s0=(1000, 800, 1500)),
        shells((400, 12), (1000, 20), (2600, 32)), 30,
    ),
    "Oedema": (Tissues(oedema=0.4), shells((1000, 20), (2500, 30)), 50),
}  # fmt: skip
