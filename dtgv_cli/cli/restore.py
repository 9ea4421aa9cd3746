"""`dtgv restore`. Everything but the flags is imported late, so that --help comes at once."""

import click

from dtgv_cli.cli.options import GroupedCommand, config_flag, read_settings, setting_flags, verbosity_flags
from dtgv_cli.settings import OPTIONS


@click.command("restore", cls=GroupedCommand, short_help="Deblur and denoise images, or folders of them.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=click.Path(readable=False))
@setting_flags(*OPTIONS)
@config_flag
@verbosity_flags
def command(inputs: tuple[str, ...], config: str | None, **flags: object) -> int:
    """Deblur and denoise images. in.tif gives in.dtgv.tif and the report in.dtgv.json.

    \b
    Examples:
      dtgv restore stack.czi --psf auto --preview
      dtgv restore in.tif --psf gauss:2
      dtgv restore in.tif --psf airy:na=1.4,wavelength=520nm --background 100
      dtgv restore in.tif --psf green.tif --psf red.tif -o out.tif
      dtgv restore in.tif --psf gauss:2 --crop x=100:300,y=50:250 --strength 4
      dtgv restore slices/ --sequence z --psf bead.tif --z-step 250nm
      dtgv restore night/ --recursive --psf bead.tif -o restored/
      dtgv restore night/ --config settings.yaml --shard 0/4

    Run the same command again to resume: finished results, planes and blocks are skipped. The exit status is 0 if all
    is done, 1 if an input failed, 2 if the command is wrong and nothing ran, and 130 or 143 if interrupted.
    """
    from dtgv_cli.batch.plan import make_plan

    settings, options, config_path = read_settings(config, flags)
    plan = make_plan(inputs, settings, options, config_path)
    if options.dry_run:
        from dtgv_cli.cli.dry_run import list_plan

        return list_plan(plan, options)
    from dtgv_cli.cli.narration import Narrator

    with Narrator(plan) as narrator:
        plan.begin()
        if plan.jobs:
            from dtgv_cli.batch.schedule import run_plan

            run_plan(plan, options, narrator)
    return 1 if narrator.failures else 0
