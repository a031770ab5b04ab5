"""Bare pyzmq, unencrypted and unchecked: prints the seconds that a round takes."""

import multiprocessing
import sys
import time

import zmq

AGENTS, ROUNDS, OUT_BYTES, BACK_BYTES = map(int, sys.argv[1:5])


def agent(prices_port, bids_port):
    context = zmq.Context()
    prices, bids = context.socket(zmq.SUB), context.socket(zmq.DEALER)
    prices.connect(f"tcp://127.0.0.1:{prices_port}")
    bids.connect(f"tcp://127.0.0.1:{bids_port}")
    prices.subscribe(b"")
    bid = bytes(BACK_BYTES)
    while prices.recv():
        bids.send(bid)


def main():
    context = zmq.Context()
    prices, bids = context.socket(zmq.XPUB), context.socket(zmq.ROUTER)
    prices.xpub_verbose = 1
    for socket in (prices, bids):
        socket.rcvtimeo, socket.backlog = 60_000, 1024
    ports = [socket.bind_to_random_port("tcp://127.0.0.1") for socket in (prices, bids)]
    start = multiprocessing.get_context("fork").Process
    agents = [start(target=agent, args=ports, daemon=True) for _ in range(AGENTS)]
    for process in agents:
        process.start()
    for _ in agents:
        prices.recv()
    began = time.perf_counter()
    for _ in range(ROUNDS):
        prices.send(bytes(OUT_BYTES))
        for _ in agents:
            bids.recv_multipart()
    print((time.perf_counter() - began) / ROUNDS)
    prices.send(b"")
    for process in agents:
        process.join(10)


main()
