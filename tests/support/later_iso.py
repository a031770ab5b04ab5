"""A program: gridbid's command line, whose ISO behaves as a later release's might.

Its first argument names the change, and the rest are gridbid's.
"""

import sys

import msgpack

from gridbid.cli import main
from iso_server import server
from iso_server.transport.peers import SocketTransport
from iso_server.transport.sockets import ServerSockets


def with_more_keys(value):
    if isinstance(value, dict):
        return {key: with_more_keys(item) for key, item in value.items()} | {"later": {"a": [1]}}
    return list(map(with_more_keys, value)) if isinstance(value, list) else value


def says_more():
    """Every map has a new key, and a message of a new type goes before each message."""
    news = msgpack.packb({"v": 1, "type": "news", "headline": "?"})

    def wordier(send):
        def send_more(sockets, to, data):
            send(sockets, to, news)
            return send(sockets, to, msgpack.packb(with_more_keys(msgpack.unpackb(data))))

        return send_more

    ServerSockets.send = wordier(ServerSockets.send)
    ServerSockets.publish = wordier(ServerSockets.publish)


def needs_emissions():
    def sessions(sockets, hosts, welcome, timeouts, *_, **__):
        def demanding(*arguments):
            return welcome(*arguments).model_copy(update={"needs": ["emissions"]})

        return SocketTransport(sockets, hosts, demanding, timeouts, needs=["emissions"])

    server.SocketTransport = sessions


if __name__ == "__main__":
    {"says-more": says_more, "needs-emissions": needs_emissions}[sys.argv.pop(1)]()
    main()
