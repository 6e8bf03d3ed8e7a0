"""A TCP proxy with a delay before each reply, and a rate for each way. Prints its address."""

import socket
import sys
import threading
import time

HOST, PORT = sys.argv[1].split(":")
DELAY, RATE = float(sys.argv[2]) / 1000, float(sys.argv[3]) * (1 << 20)
# A link's buffer: a sender that was late may catch up by this much.
SLACK = 0.002
free_at, lock = [0.0, 0.0], threading.Lock()


def pump(
    source: socket.socket, sink: socket.socket, is_reply: bool, asked: threading.Event
) -> None:
    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        while data := source.recv(256 << 10):
            if not is_reply:
                asked.set()
            elif asked.is_set():
                asked.clear()
                time.sleep(DELAY)
            with lock:
                done = free_at[is_reply] = (
                    max(free_at[is_reply], time.monotonic() - SLACK) + len(data) / RATE
                )
            time.sleep(max(0, done - time.monotonic()))
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
    except OSError:
        sink.close()


with socket.create_server(("127.0.0.1", 0)) as listener:
    print(f"127.0.0.1:{listener.getsockname()[1]}", flush=True)
    while True:
        client, server = listener.accept()[0], socket.create_connection((HOST, int(PORT)))
        asked = threading.Event()
        for ends in ((client, server, False), (server, client, True)):
            threading.Thread(target=pump, args=(*ends, asked), daemon=True).start()
