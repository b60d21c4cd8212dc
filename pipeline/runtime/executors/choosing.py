"""The pool for the resources that the user chose."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from clearstack.runtime.executors import connections
from clearstack.runtime.executors.dask_tasks import DaskTasks
from clearstack.runtime.executors.executor import Executor
from clearstack.runtime.executors.local import Local
from clearstack.runtime.executors.pool import Pool
from clearstack.runtime.executors.slurm import slurm_tasks
from clearstack.settings.resources import WORKER_SECONDS, Resources
from clearstack.tasks.kernels.jit import on_compile

_COMPILING = "compiling the kernels for this CPU, once: up to a minute"


@contextmanager
def pool_for(resources: Resources, say: Callable[[str], None]) -> Iterator[Pool]:
    with ExitStack() as held:
        held.enter_context(on_compile(lambda: say(_COMPILING)))
        yield held.enter_context(Pool.on(_executor(resources, say, held.enter_context(ExitStack()))))


def _executor(resources: Resources, say: Callable[[str], None], held: ExitStack) -> Executor:
    if resources.slurm:
        return held.enter_context(slurm_tasks(resources, resources.slurm, say))
    if client := resources.client or (
        resources.scheduler and held.enter_context(connections.connect(resources.scheduler, resources.tls))
    ):
        if resources.dashboard:
            say(
                f"the scheduler serves its own dashboard, if it was started with one: {client.dashboard_link}"
            )
        return held.enter_context(DaskTasks.through(client, say, resources.worker_timeout or WORKER_SECONDS))
    local = Local(resources.cores, resources.budget, say, held)
    if resources.dashboard:
        local.start_processes({}, dashboard=True)
    return local
