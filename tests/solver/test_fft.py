import numpy as np
import pytest

from dtgv_cli.solver.compiled import fft

# Each radix alone and mixed, and lengths that go to NumPy.
LENGTHS = 1, 2, 3, 4, 5, 8, 9, 25, 30, 64, 135, 540, 7, 44
PRECISIONS = pytest.mark.parametrize(("real", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])


def dft(n):
    return np.exp(-2j * np.pi * (np.outer(np.arange(n), np.arange(n)) % n) / n) / np.sqrt(n)


@PRECISIONS
@pytest.mark.parametrize("n", LENGTHS)
def test_columns_agree_with_the_sum_that_defines_them(n, real, tolerance):
    wide = np.random.default_rng(n).normal(size=(2, n, 60)).astype(real).view(np.result_type(real, np.complex64))
    source = wide[..., 3:22]
    spectrum = np.empty_like(source)
    fft.along_columns(source, spectrum)
    assert np.abs(spectrum - dft(n) @ source).max() < tolerance
    fft.along_columns(spectrum, spectrum, inverse=True)
    assert np.abs(spectrum - source).max() < tolerance


@PRECISIONS
@pytest.mark.parametrize("height", [1, 16, 35])
@pytest.mark.parametrize("n", LENGTHS)
def test_real_rows_become_their_half_spectra_in_the_same_memory(n, height, real, tolerance):
    rows, half = np.random.default_rng(n).normal(size=(height, n)).astype(real), n // 2 + 1
    memory = np.empty(2 * height * half, real)
    values, spectra = memory[: rows.size].reshape(rows.shape), memory.view(np.result_type(real, np.complex64))
    values[:], spectra = rows, spectra.reshape(height, half)
    fft.along_rows(values, spectra)
    assert np.abs(spectra - rows @ dft(n)[:, :half]).max() < tolerance
    fft.back_along_rows(spectra, back := np.empty_like(rows))
    assert np.abs(back - rows).max() < tolerance
