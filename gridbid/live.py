"""`--live`: a read-only page that follows a run. The run only ever hands it the latest status."""

import ipaddress
import json
import math
import secrets
import socket
import socketserver
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any, Self
from urllib.parse import urlsplit

from gridbid.report import html, live_figures
from gridbid.results.summary import Summary
from iso_server.status import LiveStatus
from protocol.errors import InputError

MAX_CONNECTIONS = 32
PATIENCE = 5.0  # Seconds that a connection may be silent, or leave a reply unread.
LAST_LOOK = 3.0  # Seconds that a finished run waits for an open page to see its end.
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def _place(address: str) -> tuple[str, int]:
    address = f":{address}" if address.isdigit() else address
    try:
        parts = urlsplit(f"//{address}")
        if parts.netloc == address and "@" not in address:
            return parts.hostname or "127.0.0.1", parts.port or 0
    except ValueError:
        pass
    raise InputError(f"--live-address is {address!r}; give HOST, HOST:PORT, [IPV6]:PORT or PORT")


def _is_number(host: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(host).version)
    return False


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = PATIENCE

    def do_GET(self) -> None:
        hosts = self.headers.get_all("Host", [])
        found = self.server.page.answer(hosts[0], self.path) if len(hosts) == 1 else None
        if found is None:
            self.send_error(404)
        else:
            self._send(200, *found)

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        self._send(code, "text/plain", b"")

    def _send(self, code: int, kind: str, body: bytes) -> None:
        self.send_response_only(code)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for header in (_HEADERS | own).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        pass


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    block_on_close = False

    def __init__(self, host: str, port: int, page: "LivePage") -> None:
        self.address_family, *_, place = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        self.page, self._room = page, threading.Semaphore(MAX_CONNECTIONS)
        super().__init__(place, _Handler)  # type: ignore[arg-type]

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # A browser may leave at any time.
                super().finish_request(request, client_address)
        finally:
            self._room.release()


class LivePage:
    """It listens from when it is made, and serves within `with`."""

    def __init__(self, address: str, title: str) -> None:
        host, port = _place(address)
        try:
            self._server = _Server(host, port, self)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot serve the live page at {address}: {error}") from None
        bound, port = self._server.server_address[:2]
        self._names, self._token = {"localhost", host}, secrets.token_urlsafe(16)
        if ipaddress.ip_address(str(bound)).is_unspecified:
            self._names.add(socket.gethostname().lower())
            host = "localhost"
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}/{self._token}/"
        code = html.script("live.js")
        page = html.document(f"gridbid · {title}", "", (), failed=False, code=code, polls=True)
        self._page = page.encode(errors="replace")
        self._status: LiveStatus | None = None
        self._updated = self._last_round = time.monotonic()
        self._checked: Summary | None = None
        self._ending: dict[str, Any] | None = None
        self._shown: tuple[LiveStatus | None, dict[str, Any]] = None, {"status": None}
        self._asked, self._seen = -math.inf, threading.Event()

    def update(self, status: LiveStatus) -> None:
        self._updated = time.monotonic()
        if self._status is None or status.rounds != self._status.rounds:
            self._last_round = self._updated
        self._status = status

    def begin_check(self, summary: Summary) -> None:
        self._checked = summary

    def finish(self, summary: Summary) -> None:
        if not summary.reason:  # That may quote an agent, as an error may.
            self._ending = live_figures.ending(summary)

    def answer(self, host: str, path: str) -> tuple[str, bytes] | None:
        """Another site's name, pointed at this machine, gets nothing even with the token."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return None
        token, _, rest = path.removeprefix("/").partition("/")
        allowed = name in self._names or _is_number(name)
        if not (allowed and secrets.compare_digest(token.encode(), self._token.encode())):
            return None
        if rest != "status":
            return None if rest else ("text/html", self._page)
        return "application/json", json.dumps(self._news()).encode()

    def _news(self) -> dict[str, Any]:
        # The ending is read first, so that the status beside it is the last one.
        self._asked, ending, status = time.monotonic(), self._ending, self._status
        if status and self._shown[0] is not status:
            self._shown = status, live_figures.of_status(status)
        if ending:
            self._seen.set()
        return self._shown[1] | {
            "age": max(self._asked - self._updated, 0),
            "since_round": max(self._asked - self._last_round, 0),
            "checking": self._checked and live_figures.while_checking(self._checked),
            "ending": ending,
        }

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._ending is None:
            self._ending = live_figures.stopped(self._checked)
        if time.monotonic() - self._asked < 2 * LAST_LOOK and self._seen.wait(LAST_LOOK):
            time.sleep(0.1)  # For that reply to leave.
        self._server.shutdown()
        self._server.server_close()
