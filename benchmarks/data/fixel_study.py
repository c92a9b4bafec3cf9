"""A small study of two groups, whose patients have lost fibres in one stretch of one tube.

Each subject is a slab of the bundle phantom, with a position, a gain, a bias field and tube
densities of its own. Grey matter takes the place of lost fibres.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from narm_cli.evaluation import phantom, tubes
from narm_cli.evaluation.bundle_phantom import WM_S0, clean_signal, three_shells
from narm_cli.io.images.writer import save_image
from narm_cli.io.scans import save_scan
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels

SLAB = Voxels(np.ones((22, 14, 12), bool), np.diag([phantom.VOXEL_SIDE] * 3 + [1.0]))
SNR = 15
LOSS = 0.3
# The lesion lies in the first tube, between these x. Two other tubes cross its first half.
LESIONED, LESION = 0, (6.0, 14.0)

_ORIGIN = np.array([0, 0, 2])
_USUAL_DENSITY, _DENSITY_SCATTER = 0.95, 0.02


@dataclass(frozen=True, eq=False)
class Subject:
    """`shift` is in voxels, and `densities` has a factor for each tube."""

    name: str
    is_patient: bool
    shift: np.ndarray
    densities: np.ndarray
    seed: int
    loss: float = LOSS
    snr: float = SNR

    def fractions(self, anatomy: tubes.Anatomy, places: np.ndarray) -> np.ndarray:
        """The true fibre densities (voxels, tubes), at `places` of the common space."""
        fractions = anatomy.fractions * self.densities
        fractions[:, LESIONED] *= 1 - self.loss * self.is_patient * lesion_share(places)
        return fractions

    def anatomy(self) -> tubes.Anatomy:
        places = SLAB.coordinates + self.shift
        healthy = anatomy_at(places)
        return replace(healthy, fractions=self.fractions(healthy, places))

    def save(self, folder: Path, shell: float | None = None) -> None:
        """Write dwi.nii with its gradients, and mask.nii. Without a `shell`, it has all three."""
        rng, gradients = np.random.default_rng(self.seed), three_shells()
        if shell:
            gradients = gradients.select(gradients.is_b0 | (gradients.b_values == shell))
        across = SLAB.coordinates / SLAB.coordinates.max(axis=0) - 0.5
        bias = np.exp(across @ rng.normal(0, 0.15, 3))
        clean = bias[:, None] * clean_signal(self.anatomy(), gradients)
        gain = np.float32(rng.uniform(0.7, 1.4))
        signal = gain * phantom.with_rician_noise(clean, WM_S0 / self.snr, rng)
        folder.mkdir(parents=True, exist_ok=True)
        save_scan(folder / "dwi.nii", Scan(signal, SLAB, gradients, self.name))
        save_image(folder / "mask.nii", np.ones(len(signal), np.uint8), SLAB)


def subjects(per_group: int) -> list[Subject]:
    """Controls, then patients. Both groups have the same densities but for the lesion, and each
    is centred on the common space, so that any other difference is the pipeline's or noise's."""
    rng = np.random.default_rng(0)
    densities = rng.normal(_USUAL_DENSITY, _DENSITY_SCATTER, (per_group, len(tubes.TUBES)))
    found: list[Subject] = []
    for group in ("control", "patient"):
        shifts = rng.uniform(-0.6, 0.6, (per_group, 3))
        for number, shift in enumerate(shifts - shifts.mean(axis=0)):
            own = np.minimum(densities[number], 1)
            found.append(Subject(f"{group}{number}", group == "patient", shift, own, len(found)))
    return found


def null_subjects(per_group: int) -> list[Subject]:
    """The same without a lesion. The controls have twice the SNR, and nothing else differs."""
    return [replace(s, loss=0, snr=SNR * (2 - s.is_patient)) for s in subjects(per_group)]


def aligned_pair() -> list[Subject]:
    """A control and a patient who need no registration."""
    return [replace(subject, shift=np.zeros(3)) for subject in subjects(per_group=1)]


def anatomy_at(places: np.ndarray) -> tubes.Anatomy:
    """The healthy anatomy of the voxels at `places` (n, 3), in voxels of the common space."""
    return tubes.in_voxels(places + _ORIGIN, 1)


def lesion_share(places: np.ndarray) -> np.ndarray:
    """How much of each voxel lies between the lesion's ends."""
    return np.clip(np.minimum(places[:, 0] + 1 - LESION[0], LESION[1] - places[:, 0]), 0, 1)
