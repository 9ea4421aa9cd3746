"""Every option of `dtgv restore`, declared once.

The flags, the config keys, the report's `settings` and docs/settings.md all follow from these declarations.
"""

import difflib
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from dtgv_cli.common import parsers
from dtgv_cli.common.crop import crop_setting
from dtgv_cli.common.parsers import Parser, count, number, word
from dtgv_cli.common.quantities import parse_length
from dtgv_cli.common.skew import skew_setting
from dtgv_cli.errors import SettingError

Auto = Literal["auto"]
BLUR, GEOMETRY, CAMERA, MODEL, SOLVER = "Blur", "Geometry", "Camera", "Model", "Solver"
OUTPUT, BATCH = "Output", "Batches and clusters"


@dataclass(frozen=True)
class Option:
    """How one setting is named, read and explained. A switch has no `metavar`."""

    attribute: str
    key: str
    default: Any
    parse: Parser
    group: str
    metavar: str | None
    help: str
    shown_default: str | None = None
    short: str | None = None
    repeats: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    @property
    def default_in_words(self) -> str:
        """Empty where the default is to do without."""
        if self.shown_default or self.default is None or self.default is False:
            return self.shown_default or ""
        return f"{self.default:g}" if isinstance(self.default, float) else str(self.default)


def _option(default: Any, parse: Parser, group: str, metavar: str | None, help: str, **more: Any) -> Any:
    return field(default=default, metadata={"parse": parse, "group": group, "metavar": metavar, "help": help, **more})


def _dims(value: object) -> object:
    found = word("auto", "2", "3")(str(value).lower().removesuffix("d").removesuffix("-"))
    return found if found == "auto" else int(str(found))


def _sequence(value: object) -> object:
    found = word("z", "t", "none")(value)
    return None if found == "none" else found


class EarlierNoise(NamedTuple):
    """The fields of a noise model, in their order."""

    gain: float
    dark_variance: float
    least_variance: float
    correlation: tuple[tuple[float, float], tuple[float, float]]
    is_hidden: bool
    kind: str
    shift: float


@dataclass(frozen=True)
class Earlier:
    """What the run of `--same-as` chose for one channel. None stands where a flag overrides it."""

    lam: float | None
    direction: str | None
    anisotropy: float | None
    penalty: str | None
    light: float | None
    """The level at which λ held, if it followed the light."""
    noise: EarlierNoise | None
    # Released reports hold a digest of this record's repr, which later fields must stay out of.
    preset: str = field(default="0.3", repr=False)
    name: str = field(default="", repr=False)
    wavelength_um: float | None = field(default=None, repr=False)


@dataclass(frozen=True)
class EarlierImage:
    """What the run of `--same-as` knew of its image, so that its settings can be adapted to another."""

    recorded_voxel: tuple[float | None, float | None]
    """The pixel size and the z step that its file recorded, in micrometres."""
    inherited: frozenset[str]
    """The keys whose values come from that run, and were not typed for this one."""
    is_overridden: bool
    """Whether a typed value differs from that run's."""


# fmt: off
@dataclass(frozen=True)
class Settings:
    """What decides the result."""

    psf: tuple[str, ...] = _option(
        (), parsers.texts, BLUR, "SPEC",
        "The blur: auto (from the file's optics, or else from the image), an image file, none, gauss:SIGMA, "
        "gauss:SX,SY,SZ, gauss:fwhm=250nm, disk:RADIUS, airy, widefield, confocal, spinning-disk or two-photon. The "
        "last five take :na=1.4,wavelength=520nm,... where the file lacks them. Lengths are pixels, or carry nm or um. "
        "Repeat it for one PSF per channel.", shown_default="needed", repeats=True)
    aberration: str = _option(
        "auto", word("auto", "spherical", "none"), BLUR, "auto|spherical|none",
        "For an optical model in 3-D, auto fits what is not typed of sample, depth, spherical, coma and astigmatism "
        "from the stack, and spherical only the first three. Nothing is fitted if sample and depth are both typed.")
    raw_psf: bool = _option(
        False, parsers.switch, BLUR, None,
        "Only normalise a PSF file: no background removal, recentring or resampling.")
    pixel_size: str | None = _option(
        None, parsers.pixel_size, BLUR, "LENGTH",
        "The size of a pixel, such as 65nm. It replaces the file's, in the result too.", shown_default="from the file")
    z_step: str | None = _option(
        None, parsers.pixel_size, BLUR, "LENGTH",
        "The distance between planes, such as 200nm. It replaces the file's, in the result too.",
        shown_default="from the file")
    dims: int | Auto = _option(
        "auto", _dims, BLUR, "auto|2|3",
        "3 restores each z-stack as one volume, and 2 plane by plane. auto is 3 for a z-stack with a 3-D PSF.")
    sequence: str | None = _option(
        None, _sequence, BLUR, "z|t|none",
        "Numbered 2-D files in a folder are one stack along z, or in time. cell/ gives cell.dtgv.tif.")
    align: str = _option(
        "auto", word("auto", "none"), GEOMETRY, "auto|none",
        "auto finds and corrects an offset between the odd and even rows, planes that are shifted sideways, and planes "
        "or margins that do not belong. A plane with a given lambda is only warned of.")
    skew: str | None = _option(
        None, skew_setting, GEOMETRY, "DEGREES[,x|y]",
        "A light-sheet's stage scan, whose --z-step is the stage's step. Each plane lies further along the axis, x by "
        "default, or back along it for a negative angle. The result is deskewed. none ignores the file's.",
        shown_default="from the file")
    rotate: bool = _option(
        False, parsers.switch, GEOMETRY, None,
        "With a skew: the result's planes are parallel to the cover slip, and its voxels are cubes.")
    background: float | str | tuple[float | str, ...] = _option(
        0.0, parsers.for_each_channel(parsers.background), CAMERA, "X|auto|FILE",
        "Camera offset plus stray light, in the input's units, or a dark frame with an offset for each pixel. It is "
        "taken out of the result. auto estimates the offset. Repeat it for one per channel.", repeats=True)
    gain: float | Auto | tuple[float | Auto, ...] = _option(
        "auto", parsers.for_each_channel(word("auto", otherwise=number(0, 1e30, above_low=True))), CAMERA, "X|auto",
        "Counts for each photon. It bounds how much is removed as noise. Repeat it for one per channel.", repeats=True)
    no_data: float | str = _option(
        "auto", word("auto", "none", otherwise=number(-1e38, 1e38)), CAMERA, "X|auto|none",
        "The value of pixels that were never measured, as registration and stitching leave. They are copied.")
    saturation: float | str = _option(
        "auto", word("auto", "none", otherwise=number(0, 1e38, above_low=True)), CAMERA, "X|auto|none",
        "The level at which the camera saturates. A pixel there counts as at least so bright.")
    lam: float | Auto = _option(
        "auto", word("auto", otherwise=number(1e-6, 1e9)), MODEL, "X|auto",
        "Weight of the data: higher is sharper and noisier.", key="lambda")
    strength: float = _option(
        1.0, number(1e-3, 1e3), MODEL, "X",
        "A factor on lambda, applied after all else is chosen. Below 1 is smoother, and above 1 sharper and noisier. "
        "Try 0.25 and 4.")
    direction: float | tuple[float, float] | str = _option(
        "auto", word("auto", "local", "global", "hough", "none", otherwise=parsers.angles), MODEL, "D",
        "auto, local (an angle per pixel), global (one angle), hough (one angle, found as in the paper), "
        "none, or degrees counter-clockwise from the x axis. In 3-D, AZIMUTH,ELEVATION.")
    anisotropy: float | Auto = _option(
        "auto", word("auto", otherwise=number(0, 1, above_low=True)), MODEL, "X|auto",
        "Smoothing across the fibres relative to along them, in (0, 1]: lower follows the direction more strictly.")
    penalty: str = _option(
        "auto", word("auto", "root", "linear"), MODEL, "auto|root|linear",
        "Whether the regulariser takes the root of the image, and so follows the light, or the image itself. "
        "auto is root, but linear for a plane with a given lambda, for the backward stencil or a given rho, and where "
        "that predicts a single frame as well.")
    preset: str = _option(
        "auto", word("auto", "0.3", "0.4"), MODEL, "auto|0.3|0.4",
        "The release whose model is used. auto is 0.4, but a plane with a given lambda keeps the model of 0.3, and "
        "with it the linear penalty.")
    same_as: str | None = _option(
        None, parsers.text, MODEL, "FILE",
        "Use what the run of this JSON report chose for each channel, and search nothing, so that results compare. "
        "Flags override it.")
    boundary: str = _option(
        "open", word("open", "periodic"), MODEL, "open|periodic",
        "Whether the scene goes on past the borders or wraps around.")
    alpha0: float = _option(
        2 / 3, number(0, 1e3, above_low=True), MODEL, "X",
        "Weight of the first-order term, which only the backward stencil has: higher gives fewer sharp steps.",
        shown_default="2/3")
    alpha1: float | None = _option(
        None, number(0, 1e3, above_low=True), MODEL, "X",
        "Weight of the second-order term: higher gives flatter regions.", shown_default="1 - alpha0")
    stencil: str = _option(
        "auto", word("auto", "centred", "backward"), MODEL, "NAME",
        "The differences: centred keeps oblique fibres sharper, backward is the paper's. "
        "auto takes backward for the paper's own model (periodic, and no field), or if alpha0 is below twice alpha1.")
    rho: float | Auto = _option(
        "auto", word("auto", otherwise=number(1e-6, 1e9)), SOLVER, "X|auto",
        "ADMM penalty. A number gives the paper's ADMM and stopping rule, on data divided by its maximum.")
    tol: float = _option(
        1e-3, number(0, 1), SOLVER, "X",
        "Stop once an iteration changes the image by less than this share of its contrast: lower is slower and closer "
        "to the minimiser. 0 runs exactly --max-iter.")
    max_iter: int = _option(500, count(1_000_000), SOLVER, "N", "The most iterations for one plane or volume.")
    precision: str = _option(
        "float32", word("float32", "float64"), SOLVER, "float32|float64", "Precision of the computation.")
    crop: str | None = _option(
        None, crop_setting, OUTPUT, "RANGES",
        "Restore only this part, as in x=100:300,y=50:250,z=4:20,t=0,c=1. Indices are Python's, and an axis may be "
        "left out. The data around it serve as its margin. in.tif gives in.crop.dtgv.tif.")
    chromatic_shift: str | None = _option(
        None, parsers.file_or_none, OUTPUT, "FILE|none",
        "A field of multicolour beads. Each channel of the result is moved onto the first, by a shift in z and an "
        "affine map across.")
    dtype: str = _option(
        "float32", word("float32", "same"), OUTPUT, "float32|same",
        "Type of the result. same rounds to the input's type and warns of clipped pixels.")
    earlier: tuple[Earlier, ...] = ()
    """What `same_as` stands for, for each channel."""
    earlier_image: EarlierImage | None = None

    def __post_init__(self) -> None:
        if self.alpha1 is None and self.alpha0 >= 1:
            raise SettingError(f"alpha0: {self.alpha0:g} leaves nothing for alpha1 = 1 - alpha0; "
                               "lower it below 1, or set alpha1 too")
        if self.penalty == "root" and (not self.centred or self.rho != "auto"):
            what = "the backward stencil" if self.rho == "auto" else "a given rho"
            raise SettingError(f"penalty: root does not go with {what}, which is the paper's; "
                               "give --penalty linear, or --stencil centred and --rho auto")

    @property
    def alphas(self) -> tuple[float, float]:
        return self.alpha0, 1 - self.alpha0 if self.alpha1 is None else self.alpha1

    @property
    def centred(self) -> bool:
        """The centred stencil has no first-order term, which matters only once α0 is below about 2 α1."""
        alpha0, alpha1 = self.alphas
        if self.stencil == "auto":
            is_papers_model = self.boundary == "periodic" and self.direction not in ("auto", "local")
            return not is_papers_model and alpha0 > 1.9 * alpha1
        return self.stencil == "centred"

    @property
    def pixel_size_um(self) -> float | None:
        return None if self.pixel_size is None else parse_length(self.pixel_size).value

    @property
    def z_step_um(self) -> float | None:
        return None if self.z_step is None else parse_length(self.z_step).value

    @property
    def backgrounds(self) -> tuple[float | str, ...]:
        return self.background if isinstance(self.background, tuple) else (self.background,)

    @property
    def dark_frames(self) -> list[str]:
        return [str(one) for one in self.backgrounds if parsers.is_dark_frame(one)]

    def with_backgrounds(self, backgrounds: Sequence[float | str]) -> "Settings":
        return replace(self, background=tuple(backgrounds) if len(backgrounds) > 1 else backgrounds[0])

    @property
    def earlier_sha256(self) -> str | None:
        presets = "".join(one.preset for one in self.earlier if one.preset != Earlier.preset)
        return hashlib.sha256(f"{self.earlier!r}{presets}".encode()).hexdigest() if self.earlier else None

    def as_config(self) -> dict[str, Any]:
        """The config that gives these settings again."""
        config = {option.key: getattr(self, option.attribute) for option in _options_of(Settings)}
        config = {key: list(value) if isinstance(value, tuple) else value for key, value in config.items()}
        config["psf"] = self.psf[0] if len(self.psf) == 1 else list(self.psf)
        return {key: value for key, value in config.items() if value not in (None, [])}


@dataclass(frozen=True)
class RunOptions:
    """Where and how the work is done."""

    output: Path | None = _option(
        None, parsers.path, OUTPUT, "PATH",
        "A .tif or .ome.zarr name for a single input's result, or a folder in which the inputs' tree is mirrored.",
        short="-o", shown_default="beside the input")
    format: str | None = _option(
        None, word("tiff", "ome-zarr"), OUTPUT, "tiff|ome-zarr", "The format of the results.",
        shown_default="ome-zarr for such inputs, else tiff")
    reference: Path | None = _option(
        None, parsers.path, OUTPUT, "FILE", "Ground truth: adds RMSE, ISNR, SSIM and the RMSE history to the report.")
    preview: bool = _option(
        False, parsers.switch, OUTPUT, None, "Also write a before-and-after picture, NAME.dtgv.png.")
    uncertainty: bool = _option(
        False, parsers.switch, OUTPUT, None,
        "Also write each pixel's standard error, NAME.dtgv.error.tif, and report the resolution. It takes up to three "
        "times as long. Added to a finished run, it computes only these.")
    overwrite: bool = _option(
        False, parsers.switch, OUTPUT, None,
        "Replace existing results. Without it, finished work is skipped and any other file in the way is an error.")
    update: bool = _option(
        False, parsers.switch, OUTPUT, None,
        "Replace dtgv's own results of other data or settings, and skip those that match.")
    recursive: bool = _option(False, parsers.switch, BATCH, None, "Look into subfolders too.")
    dry_run: bool = _option(False, parsers.switch, BATCH, None, "List the outputs and the memory needed, and stop.")
    jobs: int | None = _option(
        None, count(4096), BATCH, "N", "Worker processes, which share the files, planes and blocks.",
        shown_default="from the CPUs granted")
    threads: int | None = _option(
        None, count(4096), BATCH, "N", "Threads in each job.", shown_default="from the CPUs granted")
    device: str = _option(
        "cpu", parsers.device, BATCH, "NAME",
        "Where to solve. cpu is the compiled kernels. cuda, cuda:N and mps run the solver in PyTorch, gpu takes the "
        "first of them that exists, and torch-cpu runs that same code on the CPU.")
    max_memory: int | None = _option(
        None, parsers.memory, BATCH, "SIZE",
        "Memory for all jobs together, such as 8GB. Larger images are restored in blocks.",
        shown_default="from the memory granted")
    shard: tuple[int, int] | None = _option(
        None, parsers.shard, BATCH, "I/N", "Take the I-th of N disjoint parts of the inputs, from 0, for job arrays.")
    scheduler: str | None = _option(
        None, parsers.text, BATCH, "ADDRESS|FILE", "Run on the Dask cluster with this address or scheduler file.")
# fmt: on


def _options_of(owner: type) -> list[Option]:
    return [Option(f.name, default=f.default, **{"key": f.name, **f.metadata}) for f in fields(owner) if f.metadata]


OPTIONS = {option.key: option for owner in (Settings, RunOptions) for option in _options_of(owner)}
SETTING_KEYS = frozenset(option.key for option in _options_of(Settings))
"""Those of the options that decide the result."""


def find_option(name: str) -> Option:
    """The option that a config key names, in any letter case and with `-` or `_`."""
    key = name.strip().lstrip("-").lower().replace("-", "_")
    if key in OPTIONS:
        return OPTIONS[key]
    nearest = difflib.get_close_matches(key, OPTIONS, n=1, cutoff=0.5)
    remedy = f"did you mean {nearest[0]!r}?" if nearest else "`dtgv restore --help` lists them"
    raise SettingError(f"{name!r} is not a setting; {remedy}")


def parse_values(typed: Mapping[str, object]) -> dict[str, Any]:
    """Check what a user typed, and return the values under their canonical keys. None means not given."""
    values = {}
    for name, value in typed.items():
        option = find_option(name)
        if value is not None:
            try:
                values[option.key] = option.parse(value)
            except ValueError as error:
                raise SettingError(f"{option.key}: {error}") from None
    return values


def from_values(values: Mapping[str, Any]) -> tuple[Settings, RunOptions]:
    """Fill in the defaults around values from `parse_values`."""

    def chosen(owner: type) -> dict[str, Any]:
        return {option.attribute: values[option.key] for option in _options_of(owner) if option.key in values}

    return Settings(**chosen(Settings)), RunOptions(**chosen(RunOptions))
