"""TensorBoard and optuna-dashboard, served on loopback by this process."""

import errno
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from socket import create_server
from typing import Any

from werkzeug import Request, Response
from werkzeug.serving import make_server

from fl_energy.errors import InputError

Application = Callable[..., Any]
_HOST = "127.0.0.1"
_PORTS_TRIED = 100
# TensorBoard's own reloading is off at first, and never quicker than every 30 s.
_RELOADING = """setInterval(() => {
  if (!document.hidden) document.querySelector("button.reload-button:not(.loading)")?.click();
}, 2000);"""


@contextmanager
def serving(application: Application, port: int, or_later: bool) -> Iterator[str]:
    """Yields the URL."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    for candidate in range(port, port + (_PORTS_TRIED if or_later else 1)):
        try:
            listener = create_server((_HOST, candidate))
            break
        except (OSError, OverflowError) as error:
            cause = "is in use" if getattr(error, "errno", None) == errno.EADDRINUSE else "cannot be opened"
    else:
        raise InputError(f"The port {port} {cause}. Give another --port.")
    with listener:
        server = make_server(_HOST, 0, _for_this_machine(application), threaded=True, fd=listener.fileno())
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{_HOST}:{listener.getsockname()[1]}/"
        finally:
            server.shutdown()


def _for_this_machine(application: Application) -> Application:
    """A page from elsewhere could otherwise reach it through the user's browser."""

    def guarded(environ: dict[str, Any], start_response: Any) -> Any:
        request = Request(environ)
        is_local = request.host.rpartition(":")[0] in (_HOST, "localhost")
        is_own = request.origin in (None, request.host_url.rstrip("/"))
        refusal = Response(f"Open this dashboard at {_HOST} or localhost.", 403)
        return (application if is_local and is_own else refusal)(environ, start_response)

    return guarded


def tensorboard_on(folder: Path) -> Application:
    from tensorboard import default, program

    logging.getLogger("tensorboard").setLevel(logging.CRITICAL)
    found: list[Application] = []

    class Unserved(program.TensorBoardServer):
        def __init__(self, application: Application, _: Any) -> None:
            found.append(application)

        get_url = serve_forever = str

    board = program.TensorBoard(default.get_plugins(), server_class=Unserved)
    # The quicker reader is a further process, with a port of its own. A resumed method begins a new file.
    board.configure(logdir=str(folder), load_fast="false", reload_interval=1, reload_multifile=True)
    board.launch()

    @Request.application
    def reloading(request: Request) -> Response:
        if request.path == "/reloading.js":
            return Response(_RELOADING, mimetype="text/javascript")
        if request.path == "/":
            request.environ.pop("HTTP_ACCEPT_ENCODING", None)
        response = Response.from_app(found[0], request.environ, buffered=True)
        if request.path == "/":
            response.set_data(response.get_data() + b'<script src="reloading.js"></script>')
        return response

    return reloading


def optuna_dashboard_on(database: Path) -> Application:
    import optuna_dashboard
    import sqlalchemy

    return optuna_dashboard.wsgi(sqlalchemy.URL.create("sqlite", database=str(database)).render_as_string())
