"""The order in which tasks are handed out, and what a failure or a killed worker does to the others."""

from dtgv_cli.batch.dispatch import Dispatcher, TaskGroup
from dtgv_cli.batch.tasks import Failed, Killed, Task


class TwoAtOnce:
    """An executor that ends its tasks one by one, in the order of their start."""

    capacity = 2

    def __init__(self):
        self.running, self.company = [], []

    def submit(self, task, progress, beside):
        self.running.append(task)

    def wait(self, seconds):
        self.company.append(len(self.running))
        task = self.running.pop(0)
        yield task, task.run(None)


def run(**groups):
    """Each group is a list of tasks, and each task the list of the values that its attempts return."""
    executor, events = TwoAtOnce(), []
    dispatcher = Dispatcher(executor)
    for label, attempts in groups.items():
        tasks = [Task(lambda _, values=values: values.pop(0), 0) for values in attempts]
        dispatcher.add(TaskGroup(label, tasks, lambda _, value: events.append(value), events.append))
    while dispatcher.has_work:
        dispatcher.hand_out()
        dispatcher.collect()
    return events, executor.company


def test_a_killed_task_is_tried_again_with_nothing_beside_it():
    events, company = run(a=[[Killed("gone"), 1], [2], [3]], b=[[4]])
    assert events == [2, 4, None, 1, 3, None]
    assert company == [2, 2, 1, 1, 1]


def test_a_task_that_is_killed_twice_fails_its_group():
    assert run(a=[[Killed("first"), Killed("second")]])[0] == [Killed("second")]


def test_a_failure_ends_only_its_own_group_and_waits_for_its_running_tasks():
    events, _ = run(a=[[Failed("bad")], [1], ["never"]], b=[[2]], empty=[])
    assert events == [None, 1, Failed("bad"), 2, None]
