import numpy as np


def matern_field(shape, reach, rng, on_lattice=False):
    """Unit variance, by Fourier synthesis, which shares nothing with the engines.

    `on_lattice` gives it their finest detail too, so that its parameters mean the same.
    """
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(2 * n) for n in shape), indexing="ij")
    amplitude = 1 / (8 / reach**2 + kx**2 + ky**2)
    scale = np.sqrt(np.mean(amplitude**2))
    if on_lattice:
        amplitude = 1 / (8 / reach**2 + 4 * np.sin(kx / 2) ** 2 + 4 * np.sin(ky / 2) ** 2)
    field = np.fft.ifft2(amplitude * np.fft.fft2(rng.normal(size=kx.shape))).real
    return field[: shape[0], : shape[1]] / scale


def cloudy_days(shape, count, seed):
    """A lasting pattern under each day's own: the truth, and noisy maps with NaN for clouds."""
    rng = np.random.default_rng(seed)

    def field(sd, reach):
        return sd * matern_field(shape, reach, rng)

    lasting = 290 + field(1.5, 4) + field(2, 25)
    truth = [lasting + field(0.4, 4) + field(0.4, 25) + rng.normal(0, 0.5) for _ in range(count)]
    seen = [np.where(field(1, 10) < 0.6, day + rng.normal(0, 0.15, shape), np.nan) for day in truth]
    return np.array(truth), np.array(seen)
