"""What the shipped networks learn from: simulated scenes, and Copernicus data."""

import numpy as np
import torch
from scipy import fft, ndimage

import sarcd_xr
from sarcd_xr.simulate.complex import response
from sarcd_xr.simulate.scene import polygons

SIDE = 64
#: The benchmarks use the other two bursts, `iw_*` and `stripmap/test_*`, which no network sees.
TRAINING_BURSTS = ("T137-292319-IW1", "T137-292320-IW2")


def texture(rng, side):
    """A Gaussian field of unit variance with a random spectral slope and direction."""
    rows, cols = np.meshgrid(fft.fftfreq(side), fft.fftfreq(side))
    angle, stretch = rng.uniform(0, np.pi), np.exp(rng.uniform(0, 0.7))
    along, across = (rows + 1j * cols) * np.exp(1j * angle), np.exp(rng.uniform(-4.5, -2))
    radius = np.hypot(np.hypot(along.real * stretch, along.imag / stretch), across)
    field = fft.ifft2(fft.fft2(rng.normal(size=(side, side))) * radius ** -rng.uniform(0.7, 2)).real
    return (field - field.mean()) / field.std()


def simulated_scene(rng, side=128):
    """The log-reflectivity of fields, relief, blocks, lines and bright points, in random doses."""
    labels = polygons((side, side), np.exp(rng.uniform(2.3, 4.6)), rng)
    scene = rng.normal(0, rng.uniform(0, 1.2), labels.max() + 1)[labels]
    roughness = rng.choice([0, 0.3, 0.6, 1.0]) * rng.uniform(0.3, 1, labels.max() + 1)[labels]
    scene += roughness * texture(rng, side)
    rows, cols = np.indices((side, side))
    for _ in range(rng.choice([0, 3, 8, 30])):
        turned = (rows - rng.uniform(0, side) + 1j * (cols - rng.uniform(0, side))) * np.exp(
            1j * rng.uniform(0, np.pi) * (rng.random() < 0.7)
        )
        length, width = np.exp(rng.uniform(0.3, 4)), np.exp(rng.uniform(-0.5, 2.8))
        scene += rng.normal(0.2, 1.4) * ((abs(turned.real) < length) & (abs(turned.imag) < width))
    built = texture(rng, side) > rng.uniform(-1, 1.5)
    points = built & (rng.random((side, side)) < rng.choice([0, 0.001, 0.01, 0.06]))
    scene += points * (1 + rng.exponential(1.1, (side, side)))
    return np.log(ndimage.gaussian_filter(np.exp(scene), rng.uniform(0, 0.8)))


class Scenes:
    """Random batches, as tensors (batch, 1, y, x)."""

    def __init__(self, data, seed):
        rng = np.random.default_rng(seed)
        self.simulated = np.array([simulated_scene(rng) for _ in range(3000)], np.float32)
        bursts = [sarcd_xr.open_stack(data / "series/opera_rtc" / b) for b in TRAINING_BURSTS]
        port = sarcd_xr.open_stack(data / "series/jeddah_port", unit="amplitude")
        self.series = [image.values for burst in bursts for image in burst.values()]
        self.port = port["backscatter"].values
        self.means = [np.log(np.nanmean(series, axis=0)) for series in self.series]
        self.port_mean = np.log(ndimage.uniform_filter(np.nanmean(self.port, axis=0), 3)[::2, ::2])
        parts = [np.load(path) for path in sorted((data / "slc/stripmap").glob("train_*.npz"))]
        self.slc = np.concatenate([centred(part["real"] + 1j * part["imag"]) for part in parts])

    def reflectivity(self, rng, count):
        crops = []
        for draw in rng.random(count):
            if draw < 0.75:
                crops.append(crop(self.simulated[rng.integers(len(self.simulated))], rng))
            else:
                real = self.port_mean if draw < 0.87 else self.means[rng.integers(len(self.means))]
                crops.append(crop(real, rng) * rng.uniform(0.6, 1.2))
        return np.exp(np.nan_to_num(crops)).astype(np.float32)[:, None]

    def simulated_complex(self, rng, count):
        """Complex images and their mean intensity."""
        truth = self.reflectivity(rng, count)
        white = rng.standard_normal((*truth.shape, 2), np.float32).view(np.complex64)[..., 0]
        image = np.sqrt(truth / 2) * fft.ifft2(white * spectra(rng, count), norm="ortho")
        gaps = no_data(rng, count)
        return torch.from_numpy(image * gaps), torch.from_numpy(truth * gaps)

    def complex(self, rng, count):
        """Half simulated, half real."""
        real = [crop(self.slc[n], rng) for n in rng.integers(len(self.slc), size=count // 2)]
        simulated = self.simulated_complex(rng, count - count // 2)[0]
        return torch.cat([simulated, torch.from_numpy(np.array(real)[:, None])])

    def simulated_intensity(self, rng, count):
        """Intensities of 1 to 30 looks, their mean, and an estimate of the looks."""
        truth = self.reflectivity(rng, count)
        looks = np.exp(rng.uniform(-0.6, 3.4, (count, 1, 1, 1)).clip(0)).astype(np.float32)
        # A correlated Gaussian field, ranked into gamma speckle.
        field = fft.irfft2(
            fft.rfft2(rng.standard_normal(truth.shape, np.float32))
            * spectra(rng, count, 0.7)[..., : SIDE // 2 + 1]
        )
        ranks = field.reshape(count, -1).argsort(axis=1)
        speckle = np.empty(ranks.shape, np.float32)
        draws = np.sort(rng.standard_gamma(looks[:, 0, 0], ranks.shape) / looks[:, 0, 0], axis=1)
        np.put_along_axis(speckle, ranks, draws, axis=1)
        gaps = no_data(rng, count)
        told = looks * np.exp(rng.normal(0, 0.1, looks.shape)).astype(np.float32)
        return map(
            torch.from_numpy, (truth * speckle.reshape(truth.shape) * gaps, truth * gaps, told)
        )

    def real_pairs(self, rng, count, looks):
        """Two near dates of one place, and their looks. ``looks`` lists each series', port last."""
        chosen = rng.choice(
            len(looks), count, p=[0.6 / len(self.series)] * len(self.series) + [0.4]
        )
        pairs = []
        for n in chosen:
            series = [*self.series, self.port][n]
            first = rng.integers(len(series) - 1)
            pairs.append(crop(series[rng.permutation([first, first + 1])], rng))
        first, second = torch.from_numpy(np.array(pairs)).chunk(2, dim=1)
        return first, second, torch.tensor(looks)[chosen].float()[:, None, None, None]


def crop(image, rng):
    row, col = (rng.integers(size - SIDE + 1) for size in image.shape[-2:])
    part = image[..., row : row + SIDE, col : col + SIDE]
    part = part[..., :: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
    return part.swapaxes(-1, -2) if rng.random() < 0.5 else part


def centred(patches):
    """Each patch with the centre of its spectrum moved to zero."""
    for axis in (1, 2):
        unit = patches / np.sqrt(np.abs(patches) + 1)
        step = np.angle((np.roll(unit, -1, axis) * unit.conj()).sum(axis=(1, 2), keepdims=True))
        patches = patches * np.exp(-1j * step * np.indices(patches.shape[1:])[axis - 1])
    return patches.astype(np.complex64)


def spectra(rng, count, narrowest=0.5):
    """Responses from white speckle to a lag-1 intensity correlation of 0.6, Hamming or Gaussian."""
    out = np.ones((count, 1, SIDE, SIDE), np.float32)
    for n, draw in enumerate(rng.random(count)):
        bands = rng.uniform(narrowest, 1) * np.exp(rng.normal(0, 0.08, 2))
        if draw < 0.6:
            out[n] = np.outer(*(response(SIDE, min(band, 1)) for band in bands))
        elif draw < 0.85:
            bells = [np.exp(-((fft.fftfreq(SIDE) / band) ** 2) * 4.5) for band in bands]
            out[n] = np.outer(*(bell / np.sqrt(np.mean(bell**2)) for bell in bells))
    return out


def no_data(rng, count):
    """1, or NaN beyond a straight border or in scattered pixels, for a few images."""
    out = np.ones((count, 1, SIDE, SIDE), np.float32)
    rows, cols = np.indices((SIDE, SIDE)) - SIDE / 2
    for n, draw in enumerate(rng.random(count)):
        if draw < 0.06:
            angle = rng.uniform(0, 2 * np.pi)
            out[n, 0, rows * np.cos(angle) + cols * np.sin(angle) > rng.uniform(0, 25)] = np.nan
        elif draw < 0.1:
            out[n, 0, rng.random((SIDE, SIDE)) < rng.uniform(0, 0.1)] = np.nan
    return out
