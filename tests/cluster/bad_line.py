"""A proxy on loopback that spoils some answers of Ray's dashboard."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import requests


class BadLine(ThreadingHTTPServer):
    """Requests whose first line has `marker` meet one of the `faults` each, until none is left."""

    def __init__(self, target, marker, faults, on_fault=lambda: None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self.marker, self.faults, self.on_fault = target, marker, faults, on_fault
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        line, body, fault = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0))), None
        if line.marker in self.requestline and line.faults:
            fault = line.faults.pop(0)
            line.on_fault()
        if fault == "cut":
            return
        answer = requests.request(self.command, line.target + self.path, data=body, headers=dict(self.headers))
        self.send_response(502 if fault == "gateway" else answer.status_code)
        self.send_header("Content-Length", str(len(answer.content)))
        self.end_headers()
        self.wfile.write(answer.content[: len(answer.content) // 2 if fault == "half" else None])

    do_POST = do_PUT = do_DELETE = do_GET

    def log_message(self, *_):
        pass
