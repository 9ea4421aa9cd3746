"""What `dtgv restore --dry-run` prints."""

from dtgv_cli.batch.plan import Plan
from dtgv_cli.batch.resources import lack_of_memory, local_budget, name_of_parts
from dtgv_cli.cli.terminal import echo, log
from dtgv_cli.common.quantities import format_size
from dtgv_cli.report.wording import plural
from dtgv_cli.settings import RunOptions


def list_plan(plan: Plan, options: RunOptions) -> int:
    """Return the exit status that the run would have if all its jobs succeeded."""
    failures = list(plan.failures)
    # A cluster's workers have their own memory, which is not known here.
    budget = local_budget(plan.jobs, options) if plan.jobs and not options.scheduler else None
    for outputs, skipped in plan.finished.items():
        echo(f"{skipped.label} -> {outputs.result} (finished already{'; ' * bool(skipped.note)}{skipped.note})")
    for skipped in plan.passed_over:
        echo(f"{skipped.label}: skipped, since {skipped.reason}")
    for job in plan.jobs:
        memory = f"{format_size(job.demand.untiled)} of memory"
        if budget and (failure := lack_of_memory(job, budget.memory)):
            failures.append(failure)
            continue
        if budget and job.demand.untiled > budget.memory:
            whole = format_size(job.demand.untiled)
            memory = f"{format_size(budget.memory)} of memory in {name_of_parts(job)}, or {whole} whole"
        if job.demand.dims == 3:
            memory += f"; {plural(job.demand.frames, 'volume')} in 3-D"
        echo(f"{job.label} -> {job.target} ({memory})")
    for failure in failures:
        log.error("%s", failure.message)
    doable = len(plan.jobs) + len(plan.failures) - len(failures)
    log.info("%d to do, %d to skip, %d would fail", doable, len(plan.finished) + len(plan.passed_over), len(failures))
    if budget:
        log.info("%s", budget)
    return 1 if failures else 0
