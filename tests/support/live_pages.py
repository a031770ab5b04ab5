"""Asking a run's live page how it stands."""

import http.client
import json
import re
from urllib.parse import urlsplit

from support import until


def address_of(command):
    command.says("Watch it at")
    return until(lambda: re.search(r"Watch it at (\S+)\n", command.output))[1]


def ask(address, path=None, method="GET", **headers):
    parts = urlsplit(address)
    connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=20)
    connection.request(method, parts.path if path is None else path, headers=headers)
    reply = connection.getresponse()
    return reply.status, reply.read()


def news(address):
    return json.loads(ask(f"{address}status")[1])


def status(address):
    return news(address).get("status") or {}
