"""A PCRF that shares no code with the edge. It prints each change of its sessions.

Usage: pcrf.py ADDRESS PORT. While the file `garbled` exists it answers with nonsense, and while `aborting`
exists it aborts each session after its first update. While `refusing` exists it knows no caller.
"""

import socketserver
import struct
import sys
import threading
from pathlib import Path

RX, TGPP = 16777236, 10415
CER, RAR, AAR, ASR, STR = 257, 258, 265, 274, 275
SESSION_ID, ORIGIN_HOST, ORIGIN_REALM = 263, 264, 296
CELL = bytes.fromhex("8200F11000A100F1100001B20C")

sessions = set()
lock = threading.Lock()


def avp(code, data, vendor=0):
    data = struct.pack("!I", data) if isinstance(data, int) else data
    data = struct.pack("!I", vendor) + data if vendor else data
    flags = 0xC0 if vendor else 0x40
    return struct.pack("!II", code, flags << 24 | len(data) + 8) + data + bytes(-len(data) % 4)


def parse(body):
    avps = {}
    while body:
        code, word = struct.unpack_from("!II", body)
        length = word & 0xFFFFFF
        avps[code] = body[12 if word >> 31 else 8 : length]
        body = body[length + -length % 4 :]
    return avps


ORIGIN = avp(ORIGIN_HOST, b"pcrf.epc.example") + avp(ORIGIN_REALM, b"epc.example")
NETLOC = avp(628, avp(266, TGPP) + avp(629, 1, TGPP) + avp(630, 0x33, TGPP), TGPP)
IDENTITIES = (
    avp(443, avp(450, 0) + avp(444, b"15550123"))
    + avp(443, avp(450, 1) + avp(444, b"001010123456789"))
    + avp(458, avp(459, 0) + avp(460, bytes.fromhex("5302990071168432")))
)


class Peer(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True
    requests = 0

    def handle(self):
        while len(header := self.rfile.read(20)) == 20:
            length, word, *ids = struct.unpack("!5I", header)
            avps = parse(self.rfile.read((length & 0xFFFFFF) - 20))
            with lock:
                if Path("garbled").exists():
                    self.wfile.write(bytes(range(256)))
                elif word >> 31:
                    self.serve(word & 0x7FFFFFFF, ids, avps)

    def send(self, word, ids, body):
        self.wfile.write(struct.pack("!5I", 1 << 24 | len(body) + 20, word, *ids) + body)

    def ask(self, command, request, more):
        self.requests += 1
        to = avp(283, request[ORIGIN_REALM]) + avp(293, request[ORIGIN_HOST])
        body = avp(SESSION_ID, request[SESSION_ID]) + ORIGIN + to + avp(258, RX) + more
        self.send(0xC0 << 24 | command, [RX, self.requests, self.requests], body)

    def serve(self, word, ids, request):
        command, session = word & 0xFFFFFF, request.get(SESSION_ID)
        begins = command == AAR and request[533] == bytes(4)
        if begins and Path("refusing").exists():
            self.send(word, ids, avp(SESSION_ID, session) + avp(297, avp(266, TGPP) + avp(298, 5065)) + ORIGIN)
            return
        is_known = session is None or begins or session in sessions
        body = (avp(SESSION_ID, session) if session else b"") + avp(268, 2001 if is_known else 5002) + ORIGIN
        if command == CER:
            body += avp(257, bytes([0, 1, 198, 18, 0, 2])) + avp(266, 0) + avp(269, b"test")
            body += avp(260, avp(266, TGPP) + avp(258, RX))
        if begins:
            sessions.add(session)
            body += avp(258, RX) + NETLOC + (IDENTITIES if 551 in request else b"")
        if command == STR:
            sessions.discard(session)
        if begins or command == STR:
            print(f"{'begun' if begins else 'ended'}, {len(sessions)} left", flush=True)
        self.send(word, ids, body)
        if begins:
            self.ask(RAR, request, avp(285, 0) + avp(513, 12, TGPP) + avp(22, CELL, TGPP))
        elif command == AAR and Path("aborting").exists():
            self.ask(ASR, request, avp(500, 3, TGPP))


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True


Server((sys.argv[1], int(sys.argv[2])), Peer).serve_forever()
