"""A token service and an S3 store on one TLS port, until standard input closes.

Arguments: the address, and a folder with tls.crt and tls.key. It prints its port. Keys last six
seconds, and an object's content is the session token that it was read with.
"""

import base64
import json
import ssl
import sys
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

expiries = {}


class Handler(BaseHTTPRequestHandler):
    def answer(self, status, text):
        self.send_response(status)
        self.send_header("content-length", str(len(text)))
        self.send_header("etag", f'"{hash(text)}"')
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else text.encode())

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["content-length"])).decode())
        claims = form["WebIdentityToken"][0].split(".")[1]
        claims = json.loads(base64.urlsafe_b64decode(claims + "=="))
        if claims["aud"] != ["https://issuer.example/a"] or not claims["sub"].endswith(":cache"):
            return self.answer(403, "")
        token = f"session-{len(expiries)}"
        expiries[token] = datetime.now(UTC) + timedelta(seconds=6)
        text = (
            "<AccessKeyId>id</AccessKeyId><SecretAccessKey>key</SecretAccessKey>"
            f"<SessionToken>{token}</SessionToken>"
            f"<Expiration>{expiries[token].isoformat()}</Expiration>"
        )
        action = form["Action"][0]
        for name in ("Credentials", f"{action}Result", f"{action}Response"):
            text = f"<{name}>{text}</{name}>"
        return self.answer(200, text)

    def do_GET(self):
        token = self.headers["x-amz-security-token"]
        if token not in expiries or expiries[token] < datetime.now(UTC):
            return self.answer(400, "<Error><Code>ExpiredToken</Code></Error>")
        return self.answer(200, token if "?" not in self.path else "<ListBucketResult/>")

    def do_HEAD(self):
        self.do_GET()

    def log_message(self, *_):
        pass


host, folder = sys.argv[1:]
server = ThreadingHTTPServer((host, 0), Handler)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(f"{folder}/tls.crt", f"{folder}/tls.key")
server.socket = context.wrap_socket(server.socket, server_side=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()
