"""Run tasks in lockstep, so that their equal calls are made as one call on a batch.

Each task is ordinary sequential code in a thread of its own. When all of them wait in
`call_in_batch`, the calling thread serves one group of those calls. So the batches depend only on
the tasks and never on timing, and Ctrl-C reaches the thread that does the heavy work.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, NamedTuple

from khk_compile.utils.tasks import run_tasks

_current_task = threading.local()


class BatchCall(NamedTuple):
    """A function from a list of arguments to a list of results.

    Attributes:
        function: The function.
        key: Calls with equal keys are served by one call of the first one's `function`.
        priority: The group with the lowest value is served first. A higher value for expensive
            calls lets the other tasks reach them too.
    """

    function: Callable[[list[Any]], Sequence[Any]]
    key: Hashable
    priority: int


class _Request(NamedTuple):
    call: BatchCall
    argument: Any
    reply: Future[Any]


def call_in_batch(call: BatchCall, argument: Any) -> Any:
    """Return the result of `call` for `argument`, batched with other tasks if in lockstep."""
    if not hasattr(_current_task, "index"):
        return call.function([argument])[0]
    request = _Request(call, argument, Future())
    _current_task.messages.put((_current_task.index, request))
    return request.reply.result()


def run_in_lockstep[Task, Result](
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    batch_size: int,
    advance: Callable[[int], None],
) -> list[Result]:
    """Return `function(task)` for each of `tasks`, of which at most `batch_size` run at once.

    `advance(1)` is called after each task. Within a task, this runs `tasks` one after the other.
    """
    if min(batch_size, len(tasks)) <= 1 or hasattr(_current_task, "index"):
        return run_tasks(function, tasks, None, advance)
    messages: SimpleQueue[tuple[int, _Request | Future[Result]]] = SimpleQueue()

    def run_task(index: int) -> None:
        vars(_current_task).update(index=index, messages=messages)
        outcome: Future[Result] = Future()
        try:
            outcome.set_result(function(tasks[index]))
        except BaseException as error:
            outcome.set_exception(error)
        messages.put((index, outcome))

    outcomes: dict[int, Future[Result]] = {}
    waiting: dict[int, _Request] = {}
    started_count = 0
    try:
        while len(outcomes) < len(tasks):
            unfinished_count = started_count - len(outcomes)
            if started_count < len(tasks) and unfinished_count < batch_size:
                threading.Thread(target=run_task, args=(started_count,), daemon=True).start()
                started_count += 1
            elif len(waiting) == unfinished_count:
                _serve_group(waiting)
            else:
                index, message = messages.get()
                if isinstance(message, _Request):
                    waiting[index] = message
                else:
                    outcomes[index] = message
                    message.result()  # raises the task's exception
                    advance(1)
    except BaseException:
        arguments = messages, list(waiting.values()), started_count - len(outcomes)
        threading.Thread(target=_cancel_tasks, args=arguments, daemon=True).start()
        raise
    return [outcomes[index].result() for index in range(len(tasks))]


def _serve_group(waiting: dict[int, _Request]) -> None:
    """Answer the most urgent group of the requests in `waiting`, and remove them from it."""
    indices = sorted(waiting)
    call = min((waiting[index].call for index in indices), key=lambda call: call.priority)
    indices = [index for index in indices if waiting[index].call.key == call.key]
    _answer_requests(call, [waiting[index] for index in indices])
    for index in indices:
        del waiting[index]


def _answer_requests(call: BatchCall, requests: list[_Request]) -> None:
    """Reply to each of `requests`. If the batch fails, halve it to find the requests that fail."""
    try:
        results = call.function([request.argument for request in requests])
    except Exception as error:
        if len(requests) == 1:
            requests[0].reply.set_exception(error)
            return
    else:
        for request, result in zip(requests, results, strict=True):
            request.reply.set_result(result)
        return
    _answer_requests(call, requests[::2])
    _answer_requests(call, requests[1::2])


def _cancel_tasks(messages: SimpleQueue[Any], requests: list[_Request], task_count: int) -> None:
    """Cancel `requests` and all later ones, until `task_count` tasks have ended."""
    for request in requests:
        request.reply.cancel()
    while task_count:
        _, message = messages.get()
        if isinstance(message, _Request):
            message.reply.cancel()
        else:
            task_count -= 1
