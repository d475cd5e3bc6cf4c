"""The deployed ClientApp on nodes within this process, and a server that sends whatever it likes."""

from concurrent.futures import Future

from flwr.app import Context, Message, RecordDict

from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.runtime.future_grid import FutureGrid
from fl_energy.runtime.superlink.worker import LoadedCode
from fl_energy.workflows.deploy import server_app
from fl_energy.workflows.node_worker import LastingNode
from fl_energy.workflows.remote.node_client import client_app
from tests.fleet import quick_experiment
from tests.processes import saved


def ask(node_config, message_type, content, run="abc", app=client_app):
    act_as_server()
    message = Message(content.to_records(), 2, message_type, group_id=run)
    return app(message, Context(1, 2, {key: str(value) for key, value in node_config.items()}, RecordDict(), {}))


def deploy(nodes, out, task="run", **settings):
    """`nodes` are their configs."""

    def hosting(config):
        answer = LastingNode(LoadedCode(began_ns=0)).answer

        def host(messages):
            replies, own = Future(), {key: str(value) for key, value in config.items()}
            replies.set_result([answer(one, Context(1, 2, own, RecordDict(), {})) for one in messages])
            return replies

        return host

    file, context = saved(quick_experiment(None, **settings), out.with_suffix(".yaml")), act_as_server()
    context.run_config.update({"experiment": str(file), "out": str(out), "nodes": len(nodes), "task": task})
    server_app(FutureGrid(list(map(hosting, nodes))), context)
