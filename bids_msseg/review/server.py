"""The web server of the review page.

Other users of a shared machine can reach the loopback address, and so can any site that the reviewer has open. So every
request needs the token and a local host name. The token is in no cookie, which a browser would send to every port.

Docker's `-p` does not reach a container's loopback address, which is why a container needs the host's network.
"""

import errno
import hmac
import logging
import secrets
import socket
import traceback
from collections.abc import Sequence
from importlib import resources
from typing import Any
from urllib.parse import urlsplit

import waitress
from flask import Flask, Response, jsonify, render_template, request
from isal import igzip
from werkzeug.exceptions import Forbidden, HTTPException

from bids_msseg.errors import InputError, explain
from bids_msseg.review.study import ReviewedStudy

logger = logging.getLogger(__name__)

LOOPBACK, LOCAL_NAMES = "127.0.0.1", ("127.0.0.1", "localhost", "::1")
MOST_REQUEST_BYTES = 16_000
_SCRIPTS = ("api.js", "pane.js", "viewer.js", "scan.js", "list.js")
_HEADERS = {"Referrer-Policy": "same-origin", "X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
_POLICY = (
    "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; img-src data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)


def listen(ports: Sequence[int]) -> socket.socket:
    """On the first of the ports that is free. Port 0 is any."""
    try:
        return socket.create_server((LOOPBACK, ports[0]))
    except OSError as error:
        if ports[1:]:
            return listen(ports[1:])
        cause = "is in use, perhaps by another review" if error.errno == errno.EADDRINUSE else "is not open to you"
        raise InputError(f"Port {ports[0]} {cause}. Choose another with --port, or leave that option out.") from error


def review_server(study: ReviewedStudy, connection: socket.socket, reviewer: str) -> tuple[Any, str]:
    """The server, which `run` starts, and the address to open."""
    token = secrets.token_hex(24)
    # It would warn whenever a request has to wait for a thread.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    app = create_app(study, token, reviewer)
    server = waitress.create_server(app, sockets=[connection], threads=6, max_request_body_size=MOST_REQUEST_BYTES)
    return server, f"http://{LOOPBACK}:{connection.getsockname()[1]}/?token={token}"


def create_app(study: ReviewedStudy, token: str, reviewer: str) -> Flask:
    app, nonce = Flask(__name__, static_folder=None), secrets.token_hex(16)
    _guard(app, token, nonce)

    @app.errorhandler(Exception)
    def refuse(error: Exception) -> tuple[Response, int]:
        if isinstance(error, HTTPException):
            return jsonify(error=error.description), error.code or 400
        if not isinstance(error, InputError):
            logger.error("%s", traceback.format_exc().rstrip())
        return jsonify(error=study.blinded(explain(error))), 400 if isinstance(error, InputError) else 500

    @app.get("/")
    def page() -> str:
        folder = resources.files(__package__) / "templates"
        script = "\n".join((folder / name).read_text(encoding="utf-8") for name in _SCRIPTS)
        return render_template("page.html", script=script, nonce=nonce, reviewer=reviewer)

    @app.get("/api/scans")
    def scans() -> Response:
        return jsonify(study.listing())

    @app.get("/api/scans/<name>")
    def scan(name: str) -> Response:
        return jsonify(study.describe(name))

    @app.get("/api/scans/<name>/changes")
    def changes(name: str) -> Response:
        return jsonify(study.describe_changes(name))

    @app.get("/api/scans/<name>/<any(images, earlier):session>/<contrast>")
    def image(name: str, session: str, contrast: str) -> Response:
        voxels = study.view(name).voxels(contrast, earlier=session == "earlier").tobytes("F")
        headers = {"Content-Encoding": "gzip"}
        return Response(igzip.compress(voxels, 1), mimetype="application/octet-stream", headers=headers)

    @app.post("/api/scans/<name>/decisions")
    def decide(name: str) -> Response:
        return jsonify(study.decide(name, request.get_json()))

    return app


def _guard(app: Flask, token: str, nonce: str) -> None:
    @app.before_request
    def admit() -> None:
        # A tunnel may bring the page to any port, but not to any name.
        if urlsplit(f"//{request.host}").hostname not in LOCAL_NAMES:
            raise Forbidden("Open the page at 127.0.0.1 or localhost.")
        if request.headers.get("Origin", f"http://{request.host}") != f"http://{request.host}":
            raise Forbidden("Requests from other pages are refused.")
        given = request.args.get("token") or request.headers.get("Authorization", "").removeprefix("token ")
        if not hmac.compare_digest(given.encode(), token.encode()):
            raise Forbidden("Open the whole address that the review command printed. It changes with every start.")

    @app.after_request
    def confine(response: Response) -> Response:
        response.headers.update(_HEADERS | {"Content-Security-Policy": _POLICY.format(nonce=nonce)})
        return response
