"""Servers on loopback that can be made to fail."""

import logging
import threading
from contextlib import contextmanager

from werkzeug.serving import make_server


class Breakable:
    """Wraps a WSGI application. Each of `faults` spoils one reply about a shard: `cut`, `flip` or `503`."""

    def __init__(self, application):
        self.application, self.faults = application, []

    def __call__(self, environ, start_response):
        is_shard = environ["PATH_INFO"].endswith(".tar") and environ["REQUEST_METHOD"] == "GET"
        fault = self.faults.pop(0) if is_shard and self.faults else None
        if fault == "503":
            start_response("503 Service Unavailable", [("Content-Length", "0")])
            return []
        body = b"".join(self.application(environ, start_response))
        return [{"cut": body[: len(body) // 2], "flip": body[:-1] + b"?"}.get(fault, body)]


@contextmanager
def serving(application):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"127.0.0.1:{server.port}"
    finally:
        server.shutdown()


def holds(folder, secret):
    """The files below a folder that contain the secret."""
    return [path for path in folder.rglob("*") if path.is_file() and secret.encode() in path.read_bytes()]
