#!/usr/bin/env bash
# Writes the files of 0.3.0 into the current folder. Run it with that release's dtgv and python on the PATH.
set -euo pipefail
python - <<'PYTHON'
import dataclasses, inspect, json, shutil
from importlib.resources import files

import numpy as np, tifffile
from scipy.ndimage import gaussian_filter

import dtgv_cli
from dtgv_cli.cli.main import main

random = np.random.RandomState(0)
def write(name, counts, axes="YX", **metadata):
    tifffile.imwrite(f"{name}.tif", counts.astype("u2"), imagej=True, resolution=(10, 10),
                     metadata={"axes": axes, "unit": "um", **metadata})

y, x = np.indices((40, 48))
truth, stripes = (40 * (1.2 + contrast * np.sin((y + 0.36 * x) / 2)) for contrast in (1, 0.73))
for name in ("untuned", "treated", "fixed", "field", "root", "angle", "paper", "rho", "backward", "zarr"):
    write(name, random.poisson(stripes + 5))
tifffile.imwrite("truth.tif", truth.astype("f4"))
write("photons", random.poisson(stripes / 80))
write("spots", random.poisson(10 + gaussian_filter(250.0 * ((y % 13 == 6) & (x % 15 == 7)), 1.2)))
offsets = random.normal(100, 4, x.shape)
write("dark", (offsets + random.normal(0, 1, (4, *x.shape))).round(), "TYX")
write("camera", (2 * random.poisson(stripes * (x > 20) / 4) + offsets + random.normal(0, 5, x.shape)).round())
write("series", random.poisson(stripes * np.array([1, 0.6, 0.1])[:, None, None]), "TYX")
write("channels", random.poisson(stripes * np.array([1, 0.2])[:, None, None]), "CYX")
z, y, x = np.indices((10, 24, 24))
rods = 300 * (np.hypot(z - 4.5, (y + 0.36 * x) % 12 - 6) < 1.5)
for name in ("widefield", "confocal", "volume"):
    write(name, random.poisson(gaussian_filter(1.0 * rods, 1.2) + 5), "ZYX", spacing=0.25)

commands = {name: main.get_command(None, name).params for name in main.list_commands(None)}
flags = {name: {flag: bool(getattr(one, "is_flag", False)) for one in options for flag in one.opts if flag[0] == "-"}
         for name, options in commands.items()}
choices = {name: {one.opts[-1]: list(one.type.choices) for one in options if hasattr(one.type, "choices")}
           for name, options in commands.items()}
result = dtgv_cli.restore(stripes, "gauss:1", reference=truth)
returned = {"result": result, "metrics": result.metrics, "channel": result.channels[0], "psf": result.channels[0].psf,
            "candidate": result.candidates[0], "model": result.candidates[0].model,
            "direction": dtgv_cli.estimate_direction(stripes)}
names = {
    "calls": {name: {one.name: [one.kind.name, one.default is not one.empty]
                     for one in inspect.signature(getattr(dtgv_cli, name)).parameters.values()
                     if one.kind != one.VAR_KEYWORD}
              for name in dtgv_cli.__all__ if name != "__version__"},
    "fields": {name: [field.name for field in dataclasses.fields(one)] for name, one in returned.items()},
}
for name, content in (("flags", flags), ("choices", choices), ("names", names)):
    rows = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    open(f"{name}.json", "w").write(f"{{\n{rows}\n}}\n")
shutil.copytree(files("dtgv_cli") / "configs", "configs", ignore=shutil.ignore_patterns("__*"))
PYTHON
printf 'psf: gauss:1.5\nlambda: 6\ndirection: local\nanisotropy: 0.3\nbackground: 5\nmax-iter: 200\n' > field.yaml
cat > commands.txt <<'COMMANDS'
untuned.tif --psf gauss:1.5 --reference truth.tif --uncertainty
treated.tif --same-as untuned.dtgv.json
fixed.tif --psf disk:2 --lambda 8 --direction 20 --anisotropy 0.25 --background 5 --dtype same
field.tif --config field.yaml
root.tif --psf gauss:1.5 --lambda 9 --direction local --anisotropy 0.3 --penalty root
angle.tif --psf disk:2 --lambda 9 --direction 20 --anisotropy 0.3 --penalty root --boundary periodic --stencil centred
paper.tif --psf gauss:1,2 --config paper --lambda 20
rho.tif --psf gauss:1.5 --lambda 6 --direction local --anisotropy 0.3 --rho 10
backward.tif --psf gauss:1.5 --lambda 6 --direction local --anisotropy 0.3 --stencil backward --background 5
photons.tif --psf gauss:1 --lambda 1 --direction none --anisotropy 1 --penalty root
spots.tif --psf none --lambda 3 --direction none --anisotropy 1 --penalty root --uncertainty
camera.tif --psf gauss:1 --background dark.tif --lambda 5 --direction global --anisotropy 0.5 --penalty root
zarr.tif --psf gauss:1.5 --lambda 6 --direction 20 --anisotropy 0.3 --format ome-zarr --uncertainty
series.tif --psf gauss:fwhm=300nm
channels.tif --psf gauss:150nm --psf airy:na=1.2,wavelength=520nm
widefield.tif --psf widefield:na=1.2,wavelength=520nm,immersion=water --background 5
confocal.tif --psf confocal:na=1.2,wavelength=520nm,immersion=water,sample=1.38,depth=4um --background 5
volume.tif --psf gauss:1.2,1.2,1.2 --dims 3 --background 5 --lambda 20 --direction 20,0 --anisotropy 0.5
COMMANDS
xargs -L 1 dtgv restore -q < commands.txt
dtgv report . --csv columns.csv > /dev/null
sed -i '2,$d' columns.csv
dtgv direction fixed.tif --json > direction_2d.json
dtgv direction volume.tif --dims 3 --json > direction_3d.json
sed -i "s|$PWD|/data/images|g" ./*.json
