"""What `dtgv restore --dry-run` prints."""

from dtgv_cli.batch.budget import lack_of_memory
from dtgv_cli.batch.plan import Plan
from dtgv_cli.batch.run import local_budget
from dtgv_cli.cli.terminal import echo, log
from dtgv_cli.quantities import format_size
from dtgv_cli.settings import RunOptions


def list_plan(plan: Plan, options: RunOptions) -> int:
    """Return the exit status that the run would have if all its tasks succeeded."""
    failures = list(plan.failures)
    # A cluster's workers have their own memory, which is not known here.
    budget = local_budget(plan.tasks, options) if plan.tasks and not options.scheduler else None
    for label, outputs in plan.finished:
        echo(f"{label} -> {outputs.result} (finished already)")
    for skipped in plan.passed_over:
        echo(f"{skipped.label}: skipped, since {skipped.reason}")
    for task in plan.tasks:
        memory = f"{format_size(task.demand.untiled)} of memory"
        if budget and (failure := lack_of_memory(task, budget.memory)):
            failures.append(failure)
            continue
        if budget and task.demand.untiled > budget.memory:
            memory = f"{format_size(budget.memory)} of memory in tiles, or {format_size(task.demand.untiled)} whole"
        echo(f"{task.label} -> {task.outputs.preview if task.preview_only else task.outputs.result} ({memory})")
    for failure in failures:
        log.error("%s", failure.message)
    doable = len(plan.tasks) + len(plan.failures) - len(failures)
    log.info("%d to do, %d to skip, %d would fail", doable, len(plan.finished) + len(plan.passed_over), len(failures))
    if budget:
        log.info("%s", budget)
    return 1 if failures else 0
